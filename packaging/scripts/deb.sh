# This obeys policy-rc.d.
control_units() { deb-systemd-invoke "$@"; }
