# shellcheck shell=bash
# Usage: tools/guest/run tools/guest/jobs/install.sh PROGRAM_DIR
# What the package needs a whole machine for: udev's links, and mounting without privileges.
# Run tests/commands/stage first.

load -a overlay fuse
mkdir -p /run/etc/{upper,work}
mount -t overlay overlay -o "lowerdir=$1/staged/usr:/usr" /usr
mount -t overlay overlay -o lowerdir=/etc,upperdir=/run/etc/upper,workdir=/run/etc/work /etc
ln -s /usr/bin/udevadm /run/systemd-udevd
cd /run || exit
mkdir mnt
head -c 1M /dev/urandom >data

zns=$(attach_zns 1)
/run/systemd-udevd --daemon --resolve-names=never
# udev does not watch every kind of device for writes, so it is told of each change.
announce() { timeout 200 udevadm trigger --settle --action=change "$zns"; }
label='my db/é'
mkfs -t zonal --label "$label" "$zns" >made
uuid=$(awk '$1 == "UUID" { print $2 }' made)
announce
[ "$(lsblk -dno FSTYPE "$zns")" = zonal ] || fail "lsblk does not show the type"

echo "UUID=$uuid /run/mnt zonal defaults,oom_score_adj=-1000 0 2" >/etc/fstab
fsck -A -n | grep -F "$zns: clean"
mount -a
cp data mnt/
[ "$(<"/proc/$(zonal status --json mnt | jq .pid)/oom_score_adj")" = -1000 ] || fail "the daemon is not shielded"
announce
[ -L "/dev/disk/by-uuid/$uuid" ] || fail "an event took a mounted volume's link away"
umount mnt
mount -t zonal "LABEL=$label" mnt
cmp data mnt/data
umount mnt
mkfs -t zonal --force --label other "$zns" >/dev/null
announce
[ "$(ls /dev/disk/by-label)" = other ] || fail "a link outlived its volume"
udevadm control --exit
echo "RESULT udev serves UUID= and LABEL= for a ZNS drive"

install -d -o nobody home
cd home || exit
as_nobody() { timeout 120 setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }
as_nobody mkdir mnt
as_nobody mkfs-zonal --size 64M --sparse image >/dev/null
chmod 600 /dev/fuse
if as_nobody zonal mount image mnt 2>/run/error; then fail "mounted without /dev/fuse"; fi
grep -q 'no access to /dev/fuse' /run/error || fail "$(</run/error)"
chmod 666 /dev/fuse
: >/etc/fuse.conf
if as_nobody zonal mount image mnt -o allow_other 2>/run/error; then fail "let others in unasked"; fi
grep -q user_allow_other /run/error || fail "$(</run/error)"

kill_daemon() {
  kill -KILL "$(as_nobody zonal status --json mnt | jq .pid)"
  await flock --nonblock image true
}
as_nobody zonal mount image mnt
as_nobody dd if=/run/data of=mnt/data conv=fsync status=none
kill_daemon
as_nobody zonal mount image mnt
as_nobody cmp /run/data mnt/data
kill_daemon
as_nobody zonal umount mnt
as_nobody zonal mount image mnt
as_nobody zonal umount mnt
as_nobody zonal mount image mnt
as_nobody umount mnt
if grep fuse.zonal /proc/self/mountinfo; then fail "a mount is left"; fi
as_nobody fsck-zonal --data image
echo "RESULT a user without privileges mounts, unmounts and clears a dead mount"
