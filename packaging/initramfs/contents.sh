# What goes into an image, under either generator. The hook that sources this defines two functions, each of which
# takes a source and an optional target: copy_plain, and copy_binary, which also brings the libraries that it links.
# shellcheck shell=sh

is_kbm_wanted() { [ -e /etc/kbm/initramfs ]; }

# pcscd and its client load these as they run, so no generator finds them.
copy_card_libraries() {
  for bundle in /usr/lib/pcsc/drivers/ifd-ccid.bundle /usr/lib64/pcsc/drivers/ifd-ccid.bundle; do
    [ -d $bundle ] || continue
    copy_plain $bundle/Contents/Info.plist
    copy_binary $bundle/Contents/Linux/libccid.so
  done
  # The first is from pcsc-lite 2.1, and the other two are part of glibc itself from 2.34.
  folder=$(ldd /usr/lib/kbm/node_modules/pcsclite/build/Release/pcsclite.node | sed -n 's|.*=> \(/.*\)/libpcsclite\..*|\1|p')
  for library in libpcsclite_real.so.1 libnss_dns.so.2 libnss_files.so.2; do
    if [ -e "$folder/$library" ]; then copy_binary "$folder/$library"; fi
  done
}

copy_code() {
  # shellcheck disable=SC2013
  for addon in $(grep '\.node$' /usr/share/kbm/initramfs/code.list); do copy_binary "$addon"; done
  # After the addons, since initramfs-tools leaves out the libraries of a file that is there already.
  xargs cp --parents --target-directory="$1" </usr/share/kbm/initramfs/code.list
  copy_binary /usr/lib/kbm/bin/node
  for script in /usr/bin/kbmd /usr/bin/kbmadm /usr/lib/kbm/initramfs/*; do copy_plain "$script"; done
}

# Takes the image's folder. If it fails, the hook goes on: a kernel with no image is worse than a passphrase prompt.
add_kbm() {
  if ! /usr/bin/kbmadm initramfs stage "$1" </dev/null >&2; then
    echo "kbm: WARNING: this image is built WITHOUT kbm, and will ask for the passphrase." \
      "Mend the fault above, and run 'kbmadm initramfs update'." >&2
    return 1
  fi
  copy_code "$1"
  copy_card_libraries
  # Debian's cryptopensc script would start a second pcscd if it found one in /usr/sbin.
  copy_binary /usr/sbin/pcscd /usr/lib/kbm/bin/pcscd
  # lsblk and lvs tell a volume from its snapshots.
  for program in cryptsetup lsblk blkid lvs; do
    if path=$(PATH=$PATH:/usr/sbin:/sbin command -v $program); then copy_binary "$path"; fi
  done
}
