#!/bin/sh
# Starts NetworkManager without rd.neednet=1, with which a boot that has no link fails even after a typed passphrase.

if [ ! -e /run/NetworkManager/initrd/neednet ]; then
  for generator in /usr/libexec/nm-initrd-generator /usr/lib/nm-initrd-generator /usr/lib/NetworkManager/nm-initrd-generator; do
    # shellcheck disable=SC2046
    [ ! -x $generator ] || $generator -- $(getcmdline) rd.neednet=1
  done
  mkdir -p /run/NetworkManager/initrd
  : >/run/NetworkManager/initrd/neednet
  : >/run/NetworkManager/initrd/only-for-kbm
fi
# Zero is for ever. The generator allows one try.
sed -i 's/^autoconnect-retries=.*/autoconnect-retries=0/' /run/NetworkManager/system-connections/* 2>/dev/null
