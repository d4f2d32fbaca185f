import { KbmError } from '../../common/errors.js';
import { readExactText } from '../../common/files.js';

const WORD_COUNT = 256;

export type ShowCode = (code: readonly number[]) => string;

/** A challenge's verification code as four numbers, and as words too if there is a list. */
export async function codeFormatter(wordFile: string | undefined): Promise<ShowCode> {
  if (wordFile === undefined) return (code) => code.join(' ');
  const words = (await readExactText(wordFile)).split(/\s+/).filter(Boolean);
  if (words.length !== WORD_COUNT) {
    throw new KbmError(
      'BadWordList',
      `${wordFile} has ${words.length} words, and a word list has ${WORD_COUNT}`,
    );
  }
  return (code) => `${code.join(' ')} (${code.map((index) => words[index]).join(' ')})`;
}
