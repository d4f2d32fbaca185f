// Under dracut, systemd-cryptsetup asks. Its password agents take text, and a key is raw bytes. So the key is offered
// on a socket where systemd looks for a key file, and the volume's unit is started again to make it look.
import { once } from 'node:events';
import { mkdir, readdir, readFile, rm } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { basename, join } from 'node:path';
import { KbmError } from '../../common/errors.js';
import { isPeerOurUser } from '../../common/native.js';
import { type CommandRunner, commandFailure } from '../../volume/runner.js';
import { cryptsetupUnit } from '../boot/prompt-watch.js';
import { type Prompt, type PromptSource, processStrings } from './prompt.js';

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

/** `runtime` is /run. */
export function systemdPrompts(run: CommandRunner, runtime = '/run'): PromptSource {
  const [questions, keys] = [join(runtime, 'systemd/ask-password'), join(runtime, 'cryptsetup-keys.d')];

  async function answer(name: string, key: Buffer, signal: AbortSignal): Promise<void> {
    const [unit, path] = [cryptsetupUnit(name), join(keys, `${name}.key`)];
    const restart = async () => {
      const result = await run({ program: 'systemctl', args: ['restart', '--no-block', unit] });
      if (result.code !== 0) throw commandFailure(`restart ${unit}`, result);
    };
    await mkdir(keys, { recursive: true, mode: 0o700 });
    await rm(path, { force: true });
    await offerKey(path, key, restart, signal);
  }

  async function promptOf(question: string): Promise<Prompt | undefined> {
    const text = await readFile(join(questions, question), 'utf8').catch(() => '');
    const pid = /^PID=(\d+)$/m.exec(text)?.[1];
    const [program = '', verb, name, device] = pid ? await processStrings(pid, 'cmdline') : [];
    if (basename(program) !== 'systemd-cryptsetup' || verb !== 'attach' || !name || !device) return undefined;
    return { name, source: device, device, answer: (key, signal) => answer(name, key, signal) };
  }

  return async () => {
    const files = (await readdir(questions).catch(() => [])).filter((name) => name.startsWith('ask.'));
    return (await Promise.all(files.map(promptOf))).filter((prompt) => prompt !== undefined);
  };
}
