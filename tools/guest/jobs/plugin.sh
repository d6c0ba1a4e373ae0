# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/plugin.sh PROGRAM_DIR
# The RocksDB plugin on a ZNS drive, found by its UUID: killed while it writes, and then mounted.
# tests/commands/stage builds the library in PROGRAM_DIR.

PATH=$1:$PATH
library=$1/rocksdb/libzonal_rocksdb.so
device=$(attach_zns 1)
load fuse
status() { zonal status "$device" --json | jq -r ".$1"; }

dmesg --clear
mkfs-zonal "$device"
plugin=("--fs_uri=zonal://uuid:$(status uuid)" --db=/db)
workload=(--num=2000 --value_size=4000 --compression_type=none --write_buffer_size=1048576
  --target_file_size_base=1048576 --max_bytes_for_level_base=4194304 --seed=1)

LD_PRELOAD=$library db_bench "${plugin[@]}" "${workload[@]}" --benchmarks=fillseq 2>&1 | grep -a micros/op
LD_PRELOAD=$library db_bench "${plugin[@]}" "${workload[@]}" --benchmarks=overwrite --use_existing_db \
  --duration=600 &>/run/db_bench.log &
writer=$!
is_open() { grep -q "zonal/$writer/" /proc/net/unix; }
has_written() { (($(status user_bytes) > 40 << 20)); }
await is_open
await has_written
[ "$(status backend) $(status pid)" = "zbd $writer" ] || fail "db_bench does not answer for a zoned drive"
kill -KILL $writer
wait $writer || true

LD_PRELOAD=$library ldb "${plugin[@]}" scan --hex >/run/through-plugin
(($(wc -l </run/through-plugin) == 2000)) || fail "keys are missing after the kill"
mkdir /run/mnt
zonal mount "$device" /run/mnt
ldb --db=/run/mnt/db scan --hex | cmp - /run/through-plugin
zonal umount /run/mnt
echo "RESULT $(status user_bytes) bytes through the plugin, and $(status finish_bytes) skipped by finishes"
fsck-zonal "$device" --data 2>&1 | cat # which draws no progress bar
check_kernel_log
