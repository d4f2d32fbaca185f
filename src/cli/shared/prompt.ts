import { openSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { ReadStream } from 'node:tty';
import { KbmError } from '../../common/errors.js';
import { printable, requireLegible } from '../../common/text.js';

/** The keyboard: standard input, or the controlling terminal when that is a pipe and somebody is watching. */
function openKeyboard(): ReadStream | undefined {
  if (process.stdin.isTTY) return process.stdin;
  if (!process.stderr.isTTY) return undefined;
  try {
    return new ReadStream(openSync('/dev/tty', 'r'));
  } catch {
    return undefined;
  }
}

interface Answer {
  text: string;
  /** Every key that was pressed, editing keys included. */
  keys: Buffer;
}

/** Undefined when there is no terminal, or its input has ended. */
async function ask(question: string, { hidden }: { hidden: boolean }): Promise<Answer | undefined> {
  const input = openKeyboard();
  if (!input) return undefined;
  const keys: Buffer[] = [];
  const record = (chunk: Buffer) => keys.push(chunk);
  input.on('data', record);
  // As a terminal, readline turns the echo off and writes its own, which goes nowhere.
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input, output, terminal: hidden, historySize: 0 });
  process.stderr.write(`${printable(question)} `);
  const answer = await new Promise<string | undefined>((resolve) => {
    lines.once('line', resolve).once('close', () => resolve(undefined));
  });
  input.off('data', record);
  lines.close();
  if (input !== process.stdin) input.destroy();
  if (hidden || answer === undefined) process.stderr.write('\n');
  return answer === undefined ? undefined : { text: answer, keys: Buffer.concat(keys) };
}

/** Returns only if the user agrees, at a terminal or beforehand with --yes. */
export async function confirm(question: string, yes: boolean | undefined): Promise<void> {
  if (yes) return;
  const answer = await ask(`${question} [y/N]`, { hidden: false });
  if (answer === undefined) {
    throw new KbmError('NotConfirmed', `nothing was done, because nobody answered: ${question}`, {
      hint: 'Run it at a terminal, or pass --yes.',
    });
  }
  if (!/^y(es)?$/i.test(answer.text.trim()))
    throw new KbmError('NotConfirmed', 'cancelled; nothing was done');
}

/** Node has decoded the environment as UTF-8. Linux keeps the bytes, though only root may read them without core dumps. */
function environmentBytes(variable: string): Buffer {
  try {
    const entries = readFileSync('/proc/self/environ', 'latin1').split('\0');
    const entry = entries.find((each) => each.startsWith(`${variable}=`)) ?? '';
    return Buffer.from(entry.slice(variable.length + 1), 'latin1');
  } catch {
    return Buffer.of();
  }
}

/** `raw` gives the bytes that `text` was decoded from, as far as they are known. */
async function obtainSecret(what: string, variable: string) {
  const held = process.env[variable];
  if (held !== undefined) return { text: held, source: variable, raw: () => environmentBytes(variable) };
  const answer = await ask(`Enter ${what}:`, { hidden: true });
  if (answer) return { text: answer.text, source: 'what was typed', raw: () => answer.keys.subarray(0, -1) };
  throw new KbmError('SecretNeeded', `nobody entered ${what}`, {
    hint: `Run it at a terminal, or set ${variable}.`,
  });
}

/** Takes a secret from the environment variable if that is set, and otherwise from the keyboard without echo. */
export async function askSecret(what: string, variable: string): Promise<string> {
  const { text, source } = await obtainSecret(what, variable);
  return requireLegible(text, source);
}

/** As `askSecret`, for a secret that is bytes in whatever encoding, such as a disk's passphrase. */
export async function askSecretBytes(what: string, variable: string): Promise<Buffer> {
  const { text, source, raw } = await obtainSecret(what, variable);
  const bytes = text.includes('\ufffd') ? raw() : Buffer.from(text);
  if (bytes.toString() === text) return bytes;
  throw new KbmError('BadEncoding', `${source} is not UTF-8, and its exact bytes cannot be had`, {
    hint: 'Type it without corrections, or give it in a file with --key-file.',
  });
}

export function askPassphrase(path: string): Promise<string> {
  return askSecret(`the passphrase of ${path}`, 'KBM_KEY_PASSPHRASE');
}
