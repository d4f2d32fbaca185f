after_install() {
  take_over_units kbmapi.service kbmapi-backup.service kbmapi-backup.timer
  take_over_file sysusers.d/kbmapi.conf
  systemd-sysusers kbmapi.conf
  warn_of_earlier_commands kbmapi
}

after_all() {
  restart_if_running kbmapi.service
  warn_unless_running kbmapi.service /var/lib/kbmapi/settings.json
  warn_unless_running kbmapi-backup.timer /var/lib/kbmapi-backups
}

before_removal() {
  if [ -n "$(ls -A /var/lib/kbmapi 2>/dev/null)" ]; then
    say "WARNING: nodes that are enrolled with this server cannot open their volumes at boot without it," \
      "unless they list another server that shares its database."
  fi
  stop_units kbmapi-backup.timer kbmapi-backup.service kbmapi.service
}

after_purge() {
  forget_units kbmapi.service kbmapi-backup.timer
  if [ -n "$(ls -A /var/lib/kbmapi 2>/dev/null)" ]; then
    say "The master key and the database in /var/lib/kbmapi are kept, as are the backups and the user kbmapi."
  fi
}
