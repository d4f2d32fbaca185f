# A package defines those of the four steps in which it has work.
ADMIN_UNITS=/etc/systemd/system
PACKAGED_UNITS=/usr/lib/systemd/system

after_install() { :; }
# When the code of all kbm packages is in place.
after_all() { :; }
before_removal() { :; }
after_purge() { :; }

say() { printf 'kbm: %s\n' "$@" >&2; }
has_systemd() { [ -d /run/systemd/system ]; }

reload_units() {
  if has_systemd; then systemctl --system daemon-reload || true; fi
}

restart_if_running() {
  has_systemd || return 0
  reload_units
  control_units try-restart "$1" || say "$1 did not start again. See 'journalctl -u $1'."
}

# Takes a unit, and the settings whose presence shows that the machine relies on it. A purge disables the units.
warn_unless_running() {
  if ! has_systemd || [ ! -e "$2" ]; then return 0; fi
  if ! systemctl --quiet is-enabled "$1" || ! systemctl --quiet is-active "$1"; then
    say "$1 is not enabled and running. If this machine needs it, run 'systemctl enable --now $1'."
  fi
}

stop_units() {
  if has_systemd; then control_units stop "$@" || true; fi
}

# The links with which a unit was enabled, given the folder of the unit and its name.
links_to() {
  if [ -d $ADMIN_UNITS ]; then find $ADMIN_UNITS -mindepth 2 -type l -lname "$1/$2"; fi
}

forget_units() {
  for unit; do
    links_to "*/lib/systemd/system" "$unit" | while read -r link; do rm -f "$link"; done
  done
  reload_units
}
