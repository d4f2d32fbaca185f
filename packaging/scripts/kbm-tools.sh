after_install() { warn_of_earlier_commands kbmctl kbm-vcard; }
