import { openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { ReadStream } from 'node:tty';
import { KbmError } from '../../common/errors.js';
import { printable } from '../../common/text.js';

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

/** Undefined when there is no terminal, or its input has ended. */
async function ask(question: string, { hidden }: { hidden: boolean }): Promise<string | undefined> {
  const input = openKeyboard();
  if (!input) return undefined;
  // As a terminal, readline turns the echo off and writes its own, which goes nowhere.
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input, output, terminal: hidden, historySize: 0 });
  process.stderr.write(`${printable(question)} `);
  const answer = await new Promise<string | undefined>((resolve) => {
    lines.once('line', resolve).once('close', () => resolve(undefined));
  });
  lines.close();
  if (input !== process.stdin) input.destroy();
  if (hidden || answer === undefined) process.stderr.write('\n');
  return answer;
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
  if (!/^y(es)?$/i.test(answer.trim())) throw new KbmError('NotConfirmed', 'cancelled; nothing was done');
}

/** Takes a secret from the environment variable if that is set, and otherwise from the keyboard without echo. */
export async function askSecret(what: string, variable: string): Promise<string> {
  const answer = process.env[variable] ?? (await ask(`Enter ${what}:`, { hidden: true }));
  if (answer !== undefined) return answer;
  throw new KbmError('SecretNeeded', `nobody entered ${what}`, {
    hint: `Run it at a terminal, or set ${variable}.`,
  });
}

export function askPassphrase(path: string): Promise<string> {
  return askSecret(`the passphrase of ${path}`, 'KBM_KEY_PASSPHRASE');
}
