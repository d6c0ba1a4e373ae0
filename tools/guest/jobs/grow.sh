# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/grow.sh PROGRAM_DIR
# A volume takes in the zones that device-mapper adds to its drive, while idle and while mounted.

PATH=$1:$PATH
load -a fuse dm_mod
drive=$(attach_zns 1) device=/dev/mapper/part mnt=/run/mnt
zone_sectors=$(<"/sys/block/${drive##*/}/queue/chunk_sectors")
mkdir $mnt

# Usage: map create|reload ZONES
map() {
  dmsetup --noudevsync "$1" part --table "0 $(($2 * zone_sectors)) linear $drive 0"
  dmsetup --noudevsync resume part
  dmsetup mknodes
}
# Usage: expect ZONES
expect() {
  [ "$(zonal status $device --json | jq .zones)" = "$1" ] || fail "it does not have $1 zones"
}

# Two of the zones to come were left active by their last user.
for zone in 50 80; do
  dd if=/dev/zero of="$drive" bs=4096 count=1 seek=$((zone * zone_sectors / 8)) oflag=direct status=none
done
map create 48
mkfs-zonal $device
map reload 64
zonal grow $device
expect 64

zonal mount $device $mnt
seq 500000 >$mnt/file
map reload 96
zonal grow $mnt
expect 96
head -c "$(df --output=avail -B1 $mnt | tail -1)" /dev/zero >$mnt/rest
zonal umount $mnt
fsck-zonal --data $device
zonal backup $device /run/copy --from file
seq 500000 | cmp - /run/copy/file
echo "RESULT a zoned drive grows on Linux $(uname -r)"
