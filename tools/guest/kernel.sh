# shellcheck shell=bash
# Unpacks a distribution's kernel for the guest, without installing it. Sourced by `run`.

# What the guest needs to reach the host's files, and what jobs may load after that.
BOOT_MODULES=(virtio_pci 9pnet_virtio 9p)
JOB_MODULES=(fuse nvme null_blk sd_mod scsi_debug nd_e820 nd_pmem dax_pmem device_dax loop dm_mod
  crc32c_generic crc32_generic ext4 f2fs btrfs overlay)

# Prints the first of the usual kernel packages that apt knows.
default_kernel_package() {
  local package
  for package in linux-image-6.12-amd64 linux-image-amd64 linux-image-generic; do
    if apt_offers "$package"; then
      echo "$package"
      return
    fi
  done
  return 1
}

# Prints a kernel package and those that hold its image and modules. Of alternatives, the first.
kernel_packages() {
  local part
  echo "$1"
  for part in $(apt-cache show --no-all-versions "$1" | sed -n 's/^Depends: //p' | tr , '\n' |
    awk '$1 ~ /^linux-(image|binary|modules)-/ { print $1 }'); do
    kernel_packages "$part"
  done
}

# Usage: copy_module INDEX TO NAME
# Copies a module and all it depends on, uncompressed because the guest is slow. A module that
# is not in the index is built in.
copy_module() {
  local index=$1 to=$2 name=${3//-/_} from other
  from=$(awk -v name="$name" '$1 == name { sub(/^[^ ]+ /, ""); print; exit }' "$index")
  if [ -z "$from" ] || [ -e "$to/$name.ko" ]; then return; fi
  case $from in
    *.xz) xz -dc "$from" ;;
    *.zst) zstd -qdc "$from" ;;
    *) cat "$from" ;;
  esac >"$to/$name.ko"
  for other in $(modinfo -F depends "$to/$name.ko" | tr , ' '); do
    copy_module "$index" "$to" "$other"
  done
}

# Usage: unpack_kernel PACKAGE DIR
# Leaves DIR/vmlinuz and DIR/lib/modules/RELEASE. DIR appears only when it is complete.
unpack_kernel() {
  local package=$1 work=$2.partial packages deb source modules module
  rm -rf "$work"
  mkdir -p "$work/debs"
  echo "Downloading $package for the guest; it is not installed on this machine" >&2
  mapfile -t packages < <(kernel_packages "$package" | sort -u)
  (cd "$work/debs" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "${packages[@]}") ||
    die "cannot download $package; run apt-get update, or name another package with --kernel"
  for deb in "$work"/debs/*.deb; do dpkg-deb -x "$deb" "$work/debs/tree"; done

  cp "$(find "$work/debs/tree" -type f -name 'vmlinuz*' -print -quit)" "$work/vmlinuz"
  source=$(find "$work/debs/tree" -name modules.builtin -printf '%h' -quit)
  modules=$work/lib/modules/${source##*/}
  mkdir -p "$modules"
  cp "$source"/modules.{builtin*,order} "$modules"
  find "$source" -name '*.ko*' -printf '%f %p\n' |
    awk '{ name = $1; sub(/\.ko.*/, "", name); gsub(/-/, "_", name); sub(/^[^ ]+/, name) } 1' \
      >"$work/debs/index"
  for module in "${BOOT_MODULES[@]}" "${JOB_MODULES[@]}"; do
    copy_module "$work/debs/index" "$modules" "$module"
  done
  depmod -b "$work" "${source##*/}"
  rm -rf "$work/debs"
  mv "$work" "$2"
}

# Usage: build_initramfs KERNEL_DIR TREE INIT
# Fills the new directory TREE, and prints it as an archive.
build_initramfs() {
  local kernel=$1 tree=$2 module count=100
  mkdir -p "$tree"/{bin,modules,host}
  cp /bin/busybox "$tree/bin/"
  install -m 755 "$3" "$tree/init"
  # The numbers keep the modules in the order of their dependencies.
  while read -r module; do
    cp "$module" "$tree/modules/$((count++)).ko"
  done < <(modprobe -C /dev/null -d "$kernel" -S "$(ls "$kernel/lib/modules")" --show-depends \
    -a "${BOOT_MODULES[@]}" | sed -n 's/^insmod \(.*\.ko\).*/\1/p' | awk '!listed[$0]++')
  (cd "$tree" && find . | busybox cpio -o -H newc 2>/dev/null)
}
