# shellcheck shell=bash
# Usage: tools/guest/run --multipath --kernel linux-image-amd64 tools/guest/jobs/multipath.sh PROGRAM_DIR
# Under NVMe multipath, the scheduler that counts is that of a hidden disk.

PATH=$1:$PATH
is_old_kernel || fail "this job needs a kernel before 6.10"
load nvme
await test -b /dev/nvme0n1 -a -e /sys/block/nvme0c0n1/queue/scheduler
echo none >/sys/block/nvme0c0n1/queue/scheduler
if message=$(mkfs-zonal /dev/nvme0n1 2>&1); then fail "an unsafe scheduler was accepted"; fi
echo "$message"
[[ $message == */sys/block/nvme0c0n1/queue/scheduler ]] || fail "the hidden disk was not named"
bash -c "${message##*mend that with: }"
mkfs-zonal /dev/nvme0n1
