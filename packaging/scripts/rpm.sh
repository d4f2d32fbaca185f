control_units() { systemctl "$@"; }
