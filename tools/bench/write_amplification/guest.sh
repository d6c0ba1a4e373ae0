# shellcheck shell=bash
# Usage: tools/guest/run --out DIR guest.sh PROGRAM_DIR FILE_SYSTEM WORKLOAD SEED
# One workload on one file system, on a zoned null_blk of 256 sequential zones of 4 MiB and the 8
# conventional ones that F2FS needs. Writes "OUTCOME PROGRAM_BYTES DEVICE_BYTES" to $OUT/result.

PATH=$1:$PATH
file_system=$2 workload=$3 seed=$4 dir=/run/volume
device=$(attach_null_blk bench size=1056 zone_capacity=4 zone_nr_conv=8 zone_max_open=14 \
  zone_max_active=14)
mkdir $dir
# RocksDB keeps all its tables open, and there are more than the guest's default limit.
ulimit -n 65536

case $file_system in
  zonal) load fuse && mkfs-zonal "$device" ;;
  f2fs) load -a crc32_generic f2fs && mkfs.f2fs -q -m "$device" ;;
  btrfs) load -a crc32c_generic btrfs && mkfs.btrfs -q -m single -d single "$device" ;;
esac

attach() {
  if [ "$file_system" = zonal ]; then zonal mount "$device" $dir; else mount "$device" $dir; fi
}

detach() {
  if [ "$file_system" = zonal ]; then zonal umount $dir; else umount $dir; fi
}

fio_on_file() {
  fio --name=bench --filename=$dir/file --size=768M --fallocate=none --direct=1 --end_fsync=1 "$@"
}

db_bench_on_keys() {
  db_bench --db=$dir/db --num=160000 --value_size=4000 --compression_type=none --seed="$seed" \
    --write_buffer_size=2097152 --target_file_size_base=500000 --max_bytes_for_level_base=8388608 \
    --level0_slowdown_writes_trigger=8 --level0_stop_writes_trigger=8 \
    --hard_pending_compaction_bytes_limit=33554432 --progress_reports=false "$@"
}

fill() {
  case $workload in
    rocksdb) db_bench_on_keys --benchmarks=fillseq ;;
    *) fio_on_file --rw=write --bs=1M ;;
  esac
}

overwrite() {
  case $workload in
    rocksdb) db_bench_on_keys --benchmarks=overwrite --use_existing_db --writes=80000 ;;
    *)
      fio_on_file --rw=randwrite --bs="${workload#zipf-}" --io_size=2304M --randseed="$seed" \
        --random_distribution=zipf:0.99 --norandommap
      ;;
  esac
}

# Runs a command in a subshell, then notes the bytes that it passed to write calls.
counted() (
  "$@" >/run/log 2>&1 || exit
  shell=$BASHPID
  awk '$1 == "wchar:" { print $2 }' "/proc/$shell/io" >/run/program_bytes
)

# db_bench can abort on a failed write before it has said why. Then another write has to tell,
# or the kernel, if the file system has gone read-only.
ran_out_of_space() {
  dd if=/dev/zero of=$dir/probe bs=1M count=16 conv=fsync 2>>/run/log || true
  dmesg --level=emerg,alert,crit,err >>/run/log
  grep -qs 'No space left' /run/log $dir/db/LOG
}

attach
before=0
if counted fill && detach && attach && before=$(written_bytes "$device") && counted overwrite; then
  detach
  echo "ok $(</run/program_bytes) $(($(written_bytes "$device") - before))" >"$OUT/result"
elif ran_out_of_space; then
  echo "ENOSPC 0 0" >"$OUT/result"
else
  fail "$workload on $file_system: $(head -c 4000 /run/log)"
fi
