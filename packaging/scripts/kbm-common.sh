after_install() {
  warn_of_earlier_commands kbmadm
  # Its links were in /usr/bin, where the packages have replaced them.
  if [ -d /usr/lib/node_modules/kbm ]; then
    say "An earlier installation is in /usr/lib/node_modules/kbm. Remove it with 'rm -r'." \
      "Uninstalling it in any other way could delete the packaged commands from /usr/bin."
  fi
}
