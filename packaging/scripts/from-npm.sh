# Takes over from an installation by npm, whose systemd/install.js wrote files to /etc that hide the packaged ones.

# The `fingerprint` of each file that 0.1.0 wrote. When a release has had a unit that then changes, add that one's.
RELEASED_FILES='b8e0ba5e29a032a6 934a490ab457d8d6 0d6fb162abcbc7b8 94755db93bd58379 9eb2e499ec7f9ad6 f7d89e2dcc3aa61c'

# A unit without the paths that install.js put into it.
with_packaged_paths() {
  sed -E -e 's#^ExecStart="[^"]*" "[^"]*/dist/cli/(kbmd|kbmapi)/main\.js"#ExecStart=/usr/bin/\1#' \
    -e '/^(RequiresMountsFor|BindReadOnlyPaths)="[^"]*\/node[^"\/]*" "[^"]*"$/d' "$1"
}

fingerprint() { with_packaged_paths "$1" | sed -E '/^(#|$)/d' | sha256sum | cut -c1-16; }

# Takes a path below both /etc and /usr/lib. Removes the one in /etc unless somebody has edited it.
take_over_file() {
  old=/etc/$1
  # A link is a masked unit.
  if [ ! -f "$old" ] || [ -L "$old" ]; then return 0; fi
  case "$RELEASED_FILES $(fingerprint "/usr/lib/$1")" in
    *"$(fingerprint "$old")"*)
      links_to $ADMIN_UNITS "${1##*/}" | while read -r link; do ln -sfn "/usr/lib/$1" "$link"; done
      rm "$old"
      case $old in */pcscd.*.d/*) rmdir --ignore-fail-on-non-empty "${old%/*}" ;; esac
      say "Removed $old, which the package replaces."
      ;;
    *)
      if ! with_packaged_paths "$old" | cmp -s - "$old"; then
        cp -p "$old" "$old.before-package"
        # The copy has its mode, which may guard a password.
        cp -p "$old" "$old.new"
        with_packaged_paths "$old" >"$old.new"
        sync "$old.new"
        mv "$old.new" "$old"
        say "$old has your changes, so it stays, and now runs the packaged command."
      fi
      say "$old hides /usr/lib/$1. To use that one, move your changes to a drop-in and remove it."
      ;;
  esac
}

take_over_units() {
  for unit; do
    take_over_file "systemd/system/$unit"
    for dropin in "$ADMIN_UNITS/$unit.d"/*.conf; do
      if grep -Eqs '^[^#]*(/node_modules|/dist/cli/|/usr/local/bin/kbm)' "$dropin"; then
        say "$dropin names the earlier installation. Change it to use the command in /usr/bin."
      fi
    done
  done
}

# These are the administrator's, so a package may not remove them.
warn_of_earlier_commands() {
  for command; do
    for path in "/usr/local/sbin/$command" "/usr/local/bin/$command"; do
      if [ -e "$path" ]; then say "$path would be run in place of /usr/bin/$command. Remove it: rm $path"; fi
    done
  done
}
