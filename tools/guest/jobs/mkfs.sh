# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/mkfs.sh PROGRAM_DIR
# What mkfs does to old signatures on real devices, and to images on btrfs.

PATH=$1:$PATH
load -a fuse loop btrfs
mnt=/run/mnt
mkdir $mnt /run/btrfs

# Usage: put DEVICE OFFSET BYTES
put() {
  printf '%b' "$3" | dd of="$1" bs=4096 seek=$(($2 / 4096)) conv=sync,notrunc oflag=direct status=none
}
signatures() { wipefs --noheadings --output TYPE "$1"; }

echo "LUKS2's second header is erased from a conventional zone."
smr=$(attach_smr)
put "$smr" $((1 << 20)) 'SKUL\xba\xbe\x00\x02'
[ "$(signatures "$smr")" = crypto_LUKS ] || fail "the header was not planted"
mkfs-zonal "$smr" --force
[ -z "$(signatures "$smr")" ] || fail "a signature is left"
fsck-zonal "$smr"

echo "Beyond the volume, md's superblock is erased and nothing else."
disk=$(attach_null_blk plain zoned=0 size=64)
put "$disk" $(((64 << 20) - 65536)) '\xfc\x4e\x2b\xa9\x00\x00\x00\x00\x5a'
put "$disk" $(((64 << 20) - 4096)) kept
[ "$(signatures "$disk")" = linux_raid_member ] || fail "the superblock was not planted"
mkfs-zonal "$disk" --force --size 32M
[ -z "$(signatures "$disk")" ] || fail "a signature is left"
[ "$(tail -c 4096 "$disk" | tr -d '\0')" = kept ] || fail "data beyond the volume was erased"

echo "New and existing images on btrfs are overwritten in place, so they work when it is full."
truncate -s 256M /run/btrfs.img
mkfs.btrfs -q /run/btrfs.img
mount -o loop /run/btrfs.img /run/btrfs
cd /run/btrfs || exit
mkfs-zonal new --size 16M
truncate -s 16M existing
mkfs-zonal existing
echo kept >refused
if mkfs-zonal refused --force --size 1G; then fail "a size that does not fit was taken"; fi
[ "$(<refused)" = kept ] || fail "a refused mkfs changed the image"
if dd if=/dev/zero of=filler bs=1M conv=fsync status=none; then fail "btrfs has no end"; fi
for image in new existing; do
  [[ $(lsattr $image) == *C*\ * ]] || fail "$image is copy-on-write"
  zonal mount $image $mnt
  for _ in 1 2 3 4 5 6; do dd if=/dev/zero of=$mnt/file bs=1M count=4 conv=fsync status=none; done
  zonal umount $mnt
  fsck-zonal $image
done
