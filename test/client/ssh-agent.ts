import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { start, succeed, until } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

/** An ssh-agent of the test's own. `env` points a program at it. */
export async function startSshAgent() {
  const socket = join(scratchFolder(), 'agent');
  start('ssh-agent', ['-D', '-a', socket]);
  await until(() => existsSync(socket), 'ssh-agent');
  const env = { SSH_AUTH_SOCK: socket };
  return { socket, env, add: (...args) => succeed('ssh-add', args, { env }) };
}

/** Has ssh-keygen make a key, and returns the private half's path. */
export async function sshKeygen(...args) {
  const path = join(scratchFolder(), 'key');
  await succeed('ssh-keygen', ['-q', '-N', '', '-C', 'test key', '-f', path, ...args]);
  return path;
}
