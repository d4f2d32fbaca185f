// What a slip on the command line probably meant.
import type { Argv } from 'yargs';
import { closestName, plural, requireLegible } from '../../common/text.js';
import { tell } from './output.js';

/** yargs has these, and leaves them out of its types. */
interface Internals {
  getOptions(): { key: Record<string, boolean> };
  getInternalMethods(): { getCommandInstance(): { getCommands(): string[] } };
}

/** For yargs's complaint of unknown arguments: the commands and flags, of those valid there, that they are nearest to. */
export function didYouMean(complaint: string, words: readonly string[], parser: Argv): string | undefined {
  const unknown = /^Unknown arguments?: (.*)/.exec(complaint)?.[1]?.split(', ') ?? [];
  const internals = parser as unknown as Internals;
  const commands = internals.getInternalMethods().getCommandInstance().getCommands();
  const flags = Object.keys(internals.getOptions().key).filter((name) => name.length > 1);
  const meant = words.flatMap((word) => {
    const [, dashes = '', name = ''] = /^(--)?([^=]*)/.exec(word) ?? [];
    const guess = unknown.includes(name) && closestName(name, dashes ? flags : commands);
    return guess ? dashes + guess : [];
  });
  return meant.length > 0 ? `Did you mean ${meant.join(' and ')}?` : undefined;
}

/** Node has read the arguments as UTF-8, so any other bytes are lost. */
export function refuseGarbledArguments(words: readonly string[]): void {
  for (const [at, word] of words.entries()) {
    const flag = /^--[\w-]+(?==)/.exec(word) ?? /^--?[\w-]+$/.exec(words[at - 1] ?? '');
    requireLegible(word, `argument ${at + 1}${flag ? `, after ${flag[0]},` : ''}`);
  }
}

/** Passes on the value of a flag that takes a duration. */
export function warnOfBareSeconds(flag: string, text: string): string {
  if (Number(text) > 0)
    tell(`Warning: ${flag} ${text} means ${plural(Number(text), 'second')}. For more, add m, h or d.`);
  return text;
}
