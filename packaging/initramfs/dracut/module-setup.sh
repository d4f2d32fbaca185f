#!/bin/bash
# dracut sets the variables that are not set here.
# shellcheck disable=SC2154

# shellcheck source=../contents.sh
. /usr/share/kbm/initramfs/contents.sh

check() {
  is_kbm_wanted || return 1
  # kdump's kernel has too little memory for Node.
  [[ -z ${IN_KDUMP-} && "$add_dracutmodules $force_add_dracutmodules" != *kdumpbase* ]]
}

kbm_network_module() {
  if [[ -x $systemdutildir/systemd-networkd ]] && ! systemctl --quiet is-enabled NetworkManager.service 2>/dev/null; then
    echo systemd-networkd
  else
    echo network-manager
  fi
}

depends() {
  echo systemd crypt kernel-network-modules "$(kbm_network_module)"
  # A module of its own from dracut 103.
  if compgen -G "$dracutbasedir/modules.d/??systemd-cryptsetup" >/dev/null; then echo systemd-cryptsetup; fi
}

installkernel() {
  hostonly='' instmods '=drivers/usb/host' af_packet bonding 8021q
}

copy_plain() { inst "$@"; }

# dracut looks for the libraries of executable files alone.
copy_binary() {
  inst "$@"
  # shellcheck disable=SC2046
  inst_multiple $(ldd "$1" | grep -o '/[^ ]*')
}

kbm_install_network() {
  local module
  module=$(kbm_network_module)
  # Hooks run in the order of their names, and this one follows dracut's own.
  inst_hook cmdline 99 "$moddir/start-$module.sh"
  if [[ $module = network-manager ]]; then
    inst_simple "$moddir/no-wait.conf" "$systemdsystemunitdir/nm-wait-online-initrd.service.d/kbm.conf"
    inst_simple "$moddir/no-wait.conf" "$systemdsystemunitdir/NetworkManager-wait-online-initrd.service.d/kbm.conf"
    return
  fi
  $SYSTEMCTL -q --root "$initdir" add-wants initrd.target systemd-networkd.service
  # The hook runs the generator, with the part of the command line that only dracut knows.
  ln -sf /dev/null "$initdir$systemdsystemconfdir/systemd-network-generator.service"
}

# systemd-networkd's module copies the system's own settings, and WireGuard's keys with them.
kbm_drop_network_settings() {
  [[ -d $initdir/etc/systemd/network ]] || return 0
  grep -qs '^[^#]*systemd-networkd' /etc/dracut.conf /etc/dracut.conf.d/*.conf ||
    find "$initdir/etc/systemd/network" -mindepth 1 -maxdepth 1 ! -name '*.link' ! -name '*.link.d' -exec rm -r {} +
}

install() {
  local unit
  kbm_drop_network_settings
  add_kbm "$initdir" || return 0
  inst_multiple cat grep ip mkdir rm sed sleep
  for unit in kbmd-initramfs.service kbm-recover.service; do
    inst_simple "$moddir/$unit" "$systemdsystemunitdir/$unit"
    $SYSTEMCTL -q --root "$initdir" add-wants sysinit.target $unit
  done
  kbm_install_network
}
