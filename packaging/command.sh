#!/bin/sh
# Settings that were meant for another Node could load code into a process that holds keys, write its secrets to a
# log or a file, or stop it from checking certificates. NODE_EXTRA_CA_CERTS stays, for webhooks.
unset NODE_OPTIONS NODE_PATH NODE_DEBUG NODE_DEBUG_NATIVE NODE_V8_COVERAGE NODE_COMPILE_CACHE NODE_REDIRECT_WARNINGS \
  NODE_TLS_REJECT_UNAUTHORIZED NODE_USE_ENV_PROXY NODE_USE_SYSTEM_CA NODE_ICU_DATA NODE_PRESERVE_SYMLINKS
exec /usr/lib/kbm/bin/node /usr/lib/kbm/@MAIN@ "$@"
