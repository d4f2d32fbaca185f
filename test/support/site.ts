// A server and a node made of the real executables.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createCardFile } from '../../src/vcard/card-file.js';
import { afterFile } from './cleanup.js';
import { dropKeys } from './keyring.js';
import { run, start, succeed } from './processes.js';
import { scratchFolder } from './scratch.js';

/** Runs a node's commands in a scratch folder. Its `lsblk` finds nothing, so this machine's disks are never read. */
export function nodeCommands(extraEnv = {}) {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'lsblk'), `#!/bin/sh\necho '{"blockdevices": []}'\n`, { mode: 0o755 });
  writeFileSync(join(folder, 'node.json'), '{}');
  afterFile(() => dropKeys(join(folder, 'node.lock')));
  const env = {
    PATH: `${folder}:${process.env.PATH}:/usr/sbin:/sbin`,
    KBM_CONFIG: 'node.json',
    KBM_LOCK_FILE: 'node.lock',
    SYSTEMD_CRYPTTAB: 'crypttab',
    KBM_CN_UUID: randomUUID(),
    ...extraEnv,
  };
  const inFolder =
    (runner) =>
    (command, options = {}) => {
      const [name, ...args] = typeof command === 'string' ? command.split(' ') : command;
      return runner(name, args, { cwd: folder, ...options, env: { ...env, ...options.env } });
    };
  return {
    folder,
    env,
    path: (name) => join(folder, name),
    /** Each takes a command line, split at spaces, or an array. */
    run: inFolder(run),
    start: inFolder(start),
    succeed: inFolder(succeed),
    async newCardFile(name, options = {}) {
      await createCardFile(join(folder, name), options);
      return join(folder, name);
    },
  };
}
