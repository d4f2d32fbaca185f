after_install() {
  take_over_units kbmd.service kbmd.socket kbmd-open.service pcscd.socket.d/kbm.conf pcscd.service.d/kbm.conf
  warn_of_earlier_commands kbmd
}

# The socket keeps listening meanwhile. Restarting kbmd-open would restart every service that requires it.
after_all() {
  restart_if_running kbmd.service
  warn_unless_running kbmd.service /etc/kbm/kbmd.json
  if [ -e /etc/kbm/initramfs ]; then
    timeout --foreground 1h /usr/bin/kbmadm initramfs update </dev/null || say "WARNING: the initramfs images are not up to date."
  fi
  # This Node reads neither the system's CAs nor NODE_OPTIONS, as an earlier one may have.
  if [ -e /etc/kbm/kbmd.json ]; then say "Run 'kbmadm doctor' before you reboot."; fi
}

# Volumes whose header or properties hold an ebox, and those that crypttab expects kbmd to open.
enrolled_volumes() {
  if status=$(timeout 30 /usr/bin/kbmadm status --json 2>/dev/null </dev/null); then
    printf '%s\n' "$status" | grep -o '"volume": *"[^"]*"' | cut -d'"' -f4
  elif [ -e /etc/kbm/kbmd.json ]; then
    echo "any that is enrolled, which 'kbmadm status' could not tell"
  fi
  sed -En 's|^[[:space:]]*([^#[:space:]]+)[[:space:]].*/run/kbm/key\.sock.*|\1, in /etc/crypttab|p' /etc/crypttab 2>/dev/null || true
}

before_removal() {
  volumes=$(enrolled_volumes)
  if [ -n "$volumes" ]; then
    say "WARNING: without kbm-node, these volumes will not open by themselves at the next boot:"
    printf '%s\n' "$volumes" | sed 's/^/kbm:   /' >&2
    say "Those that are open stay open. Before you reboot, see that each has a passphrase," \
      "or install kbm-node again and do what 'kbmadm doctor' says."
  fi
  if [ -e /etc/kbm/initramfs ]; then
    say "The initramfs images keep kbm until they are next built, as for a new kernel. They then ask for the passphrase."
  fi
  # Stopping kbmd-open would stop every service that requires it.
  stop_units kbmd.service kbmd.socket
}

after_purge() {
  forget_units kbmd.service kbmd.socket kbmd-open.service
  if [ -e /etc/kbm/kbmd.json ]; then say "The settings in /etc/kbm are kept."; fi
}
