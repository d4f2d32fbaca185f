// Passphrase prompts from the real askpass and systemd-cryptsetup, in a mount namespace with its own /run and console.
import { copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { executable, until } from './processes.js';

export const ASKPASS = '/lib/cryptsetup/askpass';
export const SYSTEMD_CRYPTSETUP = '/lib/systemd/systemd-cryptsetup';

// With control groups mounted, askpass would hand its question to systemd.
const MOUNTS = `for folder in /run /lib/cryptsetup /sys/fs/cgroup; do mount -t tmpfs none $folder || exit; done
  cp askpass ${ASKPASS} && { [ ! -e /dev/console ] || mount --bind console /dev/console; } && echo ready && exec sleep infinity`;

// askpass takes its standard input for the console. What arrives on ours is typed there.
const AT_A_TERMINAL = `
import os, subprocess, sys, threading
keyboard, terminal = os.openpty()
threading.Thread(target=lambda: os.write(keyboard, sys.stdin.buffer.readline()), daemon=True).start()
sys.stdout.buffer.write(subprocess.run(sys.argv[1:], stdin=terminal, stdout=subprocess.PIPE).stdout)
sys.stdout.flush()
os._exit(0)
`;

/** `node` is from `nodeCommands`. */
export async function initramfsOf(node) {
  copyFileSync(ASKPASS, node.path('askpass'));
  writeFileSync(node.path('console'), '');
  writeFileSync(node.path('systemctl'), '#!/bin/sh\necho "$*" >>systemctl.log\n', { mode: 0o755 });
  const holder = node.start(['unshare', '-rm', 'sh', '-c', MOUNTS]);
  await holder.waitFor(/ready/);
  const enter = ['nsenter', `--target=${holder.child.pid}`, '-U', '-m', '--preserve-credentials', '--wd'];
  const start = ([name, ...args], options = {}) => node.start([...enter, executable(name), ...args], options);
  const asking = (name, device) => ({ CRYPTTAB_NAME: name, CRYPTTAB_SOURCE: device });
  const log = node.path('systemctl.log');
  return {
    start,
    kbmd: (env = {}) => start(['kbmd', '--initramfs'], { env }),
    /** Its `bytes` are what cryptsetup would be given. */
    askpass: (name, device, env = {}) =>
      start(['python3', '-c', AT_A_TERMINAL, 'setpriv', '--pdeathsig=KILL', ASKPASS, 'Passphrase: '], {
        env: { ...asking(name, device), ...env },
        input: null,
      }),
    /** Its output is a file, as when it has opened the console in the place of its pipe. */
    askpassWithoutPipe: (name, device) =>
      start(['sh', '-c', `exec ${ASKPASS} Passphrase: >>console`], {
        env: asking(name, device),
        input: null,
      }),
    systemdCryptsetup: (name, device) =>
      start([SYSTEMD_CRYPTSETUP, 'attach', name, device, 'none', 'luks'], {
        env: { SYSTEMD_LOG_LEVEL: 'debug', SYSTEMD_LOG_TARGET: 'console' },
      }),
    systemctlCall: () => until(() => existsSync(log) && readFileSync(log, 'utf8'), 'a call of systemctl'),
  };
}
