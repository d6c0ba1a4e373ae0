# shellcheck shell=bash
# Usage: unshare --mount bash tests/commands/installed.sh PACKAGE SCRATCH
# Installs the package over private copies of /usr, /etc and /var, and uses it as an operator would.
set -euo pipefail
package=$1 scratch=$2
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
[ "$(readlink /proc/self/ns/mnt)" != "$(readlink "/proc/$PPID/ns/mnt")" ] ||
  { echo "this needs a mount namespace of its own" >&2 && exit 2; }

# This namespace's copies of other mounts would keep their daemons from ending.
umount --all --lazy --internal-only --types fuse.zonal || true

trap 'echo "FAILED at line $LINENO: $BASH_COMMAND" >&2' ERR
trap 'umount --all --lazy --internal-only --types fuse.zonal' EXIT
is() { [ "$1" = "$2" ] || { echo "found '$1' where '$2' was expected" >&2 && false; }; }
# Usage: refused STATUS TEXT COMMAND...
refused() {
  local output status=0
  output=$("${@:3}" 2>&1) || status=$?
  if [[ $status != "$1" || $output != *"$2"* ]]; then echo "exit $status: $output" >&2 && false; fi
}
as_nobody() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }

cd "$scratch"
mkdir layers
mount -t tmpfs tmpfs layers
mount -t tmpfs tmpfs /run
for top in usr etc var; do
  mkdir -p layers/$top/{upper,work}
  mount -t overlay overlay -o "lowerdir=/$top,upperdir=layers/$top/upper,workdir=layers/$top/work" /$top
done
dpkg --no-triggers --force-unsafe-io --path-include='*' --install "$package"

for page in zonal zonal-{mount,top,report,metrics,lab} {mkfs,fsck,mount}.zonal umount.fuse.zonal; do
  man --warnings 8 "$page" 2>warnings | grep SYNOPSIS >/dev/null
  is "$(<warnings)" ''
done
mkfs.zonal plugin.img --size 64M --sparse
LD_PRELOAD=libzonal_rocksdb.so ldb "--fs_uri=zonal://$PWD/plugin.img" --db=/db --create_if_missing put key value
is "$(zonal ls plugin.img db | grep -c CURRENT)" 1
gcc -fsyntax-only -std=c99 -pedantic -Werror -x c /usr/include/zonal.h
complete_word() (
  set +eu
  # shellcheck source=/dev/null
  . "/usr/share/bash-completion/completions/$1"
  read -r function < <(complete -p "$1" | sed 's/.*-F \([^ ]*\).*/\1/')
  COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
  "$function" "$1" "${@: -1}" "${@: -2:1}"
  echo "${COMPREPLY[*]}"
)
is "$(complete_word zonal metr)" metrics
is "$(complete_word zonal zones --fi)" --files
is "$(complete_word mkfs.zonal --lab)" --label
test -s /usr/share/zsh/vendor-completions/_zonal -a -s /usr/share/fish/vendor_completions.d/zonal.fish

image="$scratch/a volume.img" mnt=$scratch/mnt
truncate -s 256M "$image"
mkfs -t zonal --sparse --label db --root-owner 65534:65534 "$image"
fsck -t zonal "$image"

mount -t zonal "$image" mnt
is "$(findmnt -no FSTYPE,SOURCE mnt)" "fuse.zonal $image"
capacity=$(zonal status --json mnt | jq .capacity_bytes)
is "$(df -B1 --output=size mnt | tail -n1 | tr -d ' ')" "$capacity"
refused 32 'already' mount -t zonal "$image" mnt

# With the helper, umount returns when the daemon has. Without it, the next command waits.
for flags in -v --internal-only --lazy; do
  head -c 8M /dev/urandom | tee expected >mnt/file
  umount "$flags" mnt
  [ "$flags" != -v ] || flock --nonblock "$image" true
  fsck -t zonal "$image"
  mount -t zonal "$image" mnt
  umount "$flags" mnt
  mount -t fuse.zonal "$image" mnt
  cmp expected mnt/file
done

exec {open}>>mnt/file
refused 32 'in use' umount mnt
refused 32 'open for writing' mount -o remount,ro mnt
exec {open}>&-
mount -o remount,ro mnt
refused 1 'Read-only' touch mnt/new
mount -o remount,rw,noexec mnt
touch mnt/new
is "$(findmnt -no VFS-OPTIONS mnt)" rw,nosuid,nodev,noexec,relatime
refused 32 'cannot change' mount -o remount,placement=nosep mnt
refused 32 'cannot change' mount -o remount,threads=3 mnt

# mount(8) keeps these options from its helper.
mount -o remount,sync,noatime mnt
mount -o remount,exec,suid,async,atime mnt
is "$(findmnt -no VFS-OPTIONS mnt) $(findmnt -no FS-OPTIONS mnt | grep -c sync || true)" 'rw,nodev,relatime 0'
umount mnt
mount -t zonal -o suid,dev "$image" mnt
is "$(findmnt -no VFS-OPTIONS mnt)" rw,relatime

# Another namespace may drop its copy of the mount without waiting for the daemon.
unshare --mount umount mnt
cmp expected mnt/file

kill -KILL "$(zonal status --json mnt | jq .pid)"
while stat -f mnt >/dev/null 2>&1; do sleep 0.05; done
umount mnt
refused 1 '' findmnt "$mnt"

mount -t zonal -o ro "$image" mnt
refused 32 'cannot change' mount -o remount,rw mnt
umount --force mnt
refused 32 'unknown mount option "fast"' mount -t zonal -o fast "$image" mnt
mount --fake -t zonal "$image" mnt
refused 1 '' findmnt "$mnt"
mount -s -t zonal -o fast "$image" mnt
umount mnt

mkdir absent manual
cat >/etc/fstab <<TEXT
${image// /\\040} $mnt zonal defaults,dev,noatime,_netdev,x-systemd.device-timeout=5,victim=greedy,oom_score_adj=500 0 2
$scratch/absent.img $scratch/absent zonal nofail 0 0
$scratch/manual.img $scratch/manual zonal noauto,comment=spare 0 0
TEXT
mkfs.zonal --size 64M --sparse manual.img
fsck -A -n | grep -F "$image: clean"
mount -a
mount -a
is "$(findmnt -rno TARGET -t fuse.zonal)" "$mnt"
is "$(findmnt -no VFS-OPTIONS mnt)" rw,nosuid,noatime
is "$(zonal status --json mnt | jq -r .victim)" greedy
is "$(<"/proc/$(zonal status --json mnt | jq .pid)/oom_score_adj")" 500
mount "$scratch/manual"
umount "$scratch/manual.img"
mount -o remount,ro "$mnt"
mount -o remount,rw "$mnt"

rocksdb=(--db="$mnt/db" --num=20000 --seed=1 --write_buffer_size=262144)
as_nobody db_bench "${rocksdb[@]}" --benchmarks=fillseq >/dev/null 2>&1
umount "$mnt"
mount "$mnt"
as_nobody db_bench "${rocksdb[@]}" --benchmarks=readrandom --use_existing_db 2>&1 |
  grep -F '(20000 of 20000 found)'
refused 1 'only root' as_nobody zonal status mnt
umount "$mnt"
fsck.zonal --data "$image"

dpkg --no-triggers --purge zonal
is "$(find layers/usr/upper -name '*zonal*')" ''
