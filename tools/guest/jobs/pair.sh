# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/pair.sh PROGRAM_DIR
# Volumes of two devices, of which first the fast one is a zoned drive and then the disk.

PATH=$1:$PATH
load fuse
mnt=/run/mnt
mkdir $mnt
head -c 12M /dev/urandom >/run/source
zns=$(attach_zns 1) smr=$(attach_smr) plain=$(attach_pmem)
dmesg --clear

# Usage: live FAST DISK MKFS_OPTION...
live() {
  mkfs-zonal "$1" --hdd "$2" --force "${@:3}"
  zonal mount "$1" $mnt --foreground -o mios=e,bcw=4M:2M:180:280:12000 &
  await mountpoint -q $mnt
  for life in short long; do
    mkdir $mnt/$life
    setfattr -n user.zonal.lifetime -v $life $mnt/$life
    dd if=/run/source of=$mnt/$life/file bs=1M conv=fsync status=none
  done
  zonal status $mnt --json | jq -e '.state == "ok" and .hdd.live_bytes >= 10e6'
  kill -KILL $!
  wait $! || true
  zonal mount "$1" $mnt
  for life in short long; do cmp /run/source $mnt/$life/file; done
  zonal umount $mnt
  fsck-zonal --data "$1"
}

! mkfs-zonal "$zns" --hdd "$smr" || fail "drives with different zones were paired"
live "$zns" "$plain"
live "$plain" "$smr" --size 64M
check_kernel_log
