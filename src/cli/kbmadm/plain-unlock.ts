// A boot waits for `kbmadm unlock`, and loading yargs takes a large part of that time.
import type { UnlockFlags } from './unlock.js';

const MODES = ['--check', '--print-key'];
const SINGLE = ['--config', '--ca', '--card', '--cn-uuid'];
const REPEATABLE = ['--url', '--volume'];

/** yargs gives the three words a meaning of their own. */
const isPlain = (word: string | undefined): word is string =>
  word !== undefined && /^[\w./]/.test(word) && !['help', 'true', 'false'].includes(word);

/** The flags of an unlock that can be read in only one way. Anything else, mistakes included, is for yargs. */
export function readPlainUnlock([command, ...words]: readonly string[]): UnlockFlags | undefined {
  if (command !== 'unlock') return undefined;
  const volumes: string[] = [];
  const values = new Map<string, string[]>();
  let mode: string | undefined;
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    if (MODES.includes(word) && !mode) mode = word;
    else if (REPEATABLE.includes(word) || (SINGLE.includes(word) && !values.has(word))) {
      const value = words.shift();
      if (!isPlain(value)) return undefined;
      values.set(word, [...(values.get(word) ?? []), value]);
    } else if (isPlain(word)) volumes.push(word);
    else return undefined;
  }
  return {
    volumes,
    check: mode === '--check',
    'print-key': mode === '--print-key',
    config: values.get('--config')?.[0],
    ca: values.get('--ca')?.[0],
    card: values.get('--card')?.[0],
    'cn-uuid': values.get('--cn-uuid')?.[0],
    url: values.get('--url'),
    volume: values.get('--volume'),
    json: undefined,
    'use-last-try': undefined,
  };
}
