// initramfs-tools asks for one passphrase at a time with askpass, which reads the console and a FIFO at once.
import { constants, open, readdir, readlink, realpath } from 'node:fs/promises';
import { KbmError } from '../../common/errors.js';
import { list } from '../../volume/luks/device.js';
import { type Prompt, processStrings } from './prompt.js';

const targetOf = (link: string) => readlink(link).catch(() => '');

async function isReading(pid: string, fifo: string): Promise<boolean> {
  const descriptors = await list(`/proc/${pid}/fd`);
  return (await Promise.all(descriptors.map((fd) => targetOf(`/proc/${pid}/fd/${fd}`)))).includes(fifo);
}

async function answer(pid: string, fifo: string, key: Buffer): Promise<void> {
  // An askpass that was started with no terminal has put the console in the place of its pipe to cryptsetup.
  if (!(await targetOf(`/proc/${pid}/fd/1`)).startsWith('pipe:'))
    throw new KbmError('KeyToTerminal', 'askpass would show the key on the console');
  const file = await open(fifo, constants.O_WRONLY | constants.O_NONBLOCK);
  try {
    await file.write(key);
  } finally {
    await file.close();
  }
}

async function promptOf(pid: string, fifo: string): Promise<Prompt | undefined> {
  const variables = await processStrings(pid, 'environ');
  const value = (name: string) =>
    variables.find((each) => each.startsWith(`${name}=`))?.slice(name.length + 1);
  const [name, device] = [value('CRYPTTAB_NAME'), value('CRYPTTAB_SOURCE')];
  if (!name || !device || !(await isReading(pid, fifo))) return undefined;
  const written = value('_CRYPTTAB_SOURCE');
  // A field with escapes is a plain path, which cryptroot has decoded.
  const source = written && !written.includes('\\') ? written : device;
  return { name, source, device, answer: (key) => answer(pid, fifo, key) };
}

export async function askpassPrompts(): Promise<Prompt[]> {
  const fifo = await realpath('/lib/cryptsetup/passfifo').catch(() => undefined);
  if (fifo === undefined) return [];
  const program = await realpath('/lib/cryptsetup/askpass');
  const prompts: Prompt[] = [];
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    const prompt = (await targetOf(`/proc/${pid}/exe`)) === program && (await promptOf(pid, fifo));
    if (prompt) prompts.push(prompt);
  }
  return prompts;
}
