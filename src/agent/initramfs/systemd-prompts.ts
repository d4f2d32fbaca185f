// Under dracut, systemd-cryptsetup asks. Its password agents take text, and a key is raw bytes. So the key is offered
// on a socket where systemd looks for a key file, and the volume's unit is started again to make it look.
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { basename, join } from 'node:path';
import { KbmError } from '../../common/errors.js';
import { isPeerOurUser } from '../../common/native.js';
import { attribute, list } from '../../volume/luks/device.js';
import type { CommandRunner } from '../../volume/runner.js';
import { restartCryptsetup } from '../boot/prompt-watch.js';
import { type Prompt, processStrings } from './prompt.js';

const QUESTIONS = '/run/systemd/ask-password';
const KEYS = '/run/cryptsetup-keys.d';
const OFFER_MS = 60_000;

async function offerKey(path: string, key: Buffer, restart: () => Promise<void>, signal: AbortSignal) {
  // systemd closes its side for writing as soon as it has connected.
  const server = createServer({ allowHalfOpen: true });
  const taken = new Promise<void>((resolve, reject) => {
    const untaken = () => reject(new KbmError('KeyNotTaken', `systemd did not read the key from ${path}`));
    const timer = setTimeout(untaken, OFFER_MS).unref();
    signal.addEventListener('abort', untaken, { once: true });
    server.on('close', () => clearTimeout(timer));
    server.on('connection', (socket: Socket) => {
      socket.on('error', () => undefined).resume();
      if (isPeerOurUser(socket)) socket.end(key, resolve);
      else socket.destroy();
    });
  });
  try {
    await Promise.all([taken, once(server.listen(path), 'listening').then(restart)]);
  } finally {
    server.close();
  }
}

async function answer(run: CommandRunner, name: string, key: Buffer, signal: AbortSignal): Promise<void> {
  const path = join(KEYS, `${name}.key`);
  await mkdir(KEYS, { recursive: true, mode: 0o700 });
  await rm(path, { force: true });
  await offerKey(path, key, () => restartCryptsetup(run, name), signal);
}

async function promptOf(run: CommandRunner, question: string): Promise<Prompt | undefined> {
  const pid = /^PID=(\d+)$/m.exec(await attribute(QUESTIONS, question))?.[1];
  const [program = '', verb, name, device] = pid ? await processStrings(pid, 'cmdline') : [];
  if (basename(program) !== 'systemd-cryptsetup' || verb !== 'attach' || !name || !device) return undefined;
  return { name, source: device, device, answer: (key, signal) => answer(run, name, key, signal) };
}

export async function systemdPrompts(run: CommandRunner): Promise<Prompt[]> {
  const files = (await list(QUESTIONS)).filter((name) => name.startsWith('ask.'));
  return (await Promise.all(files.map((file) => promptOf(run, file)))).filter(
    (prompt) => prompt !== undefined,
  );
}
