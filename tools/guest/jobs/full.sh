# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/full.sh PROGRAM_DIR USER [SEED [ROUNDS]]
# Fills a volume that USER has mounted, again and again. Kernels differ in how they write pages back,
# and so in what the daemon must do to refuse a write in time.

load fuse
chmod 666 /dev/fuse
tests/mount/filling/run "$1" /run/filling "$2" rw "${3:-1}" "${4:-2}"
echo "RESULT $2 loses no write to a full volume on Linux $(uname -r)"

# A seek must find data that is still on its way to the daemon, and none that was refused.
cd /run/filling || exit
./zonal mount image mnt -o log=log
find mnt -mindepth 1 -delete
./fill-and-check seek mnt
timeout 120 ./zonal umount mnt
echo "RESULT seeks find dirty pages, and the true end after a refused write"
