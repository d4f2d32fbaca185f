// Errors quote paths and unknown arguments, so a database's address in the wrong place would show its password.
import { existsSync } from 'node:fs';
import { looksLikeConnectionString } from '../../common/connection-strings.js';
import { UsageError } from '../../common/errors.js';

/** Values of these are never quoted, or are URLs of another kind. */
const OWN_URLS = /^--(database|listen)(=|$)/;

const misplaced = () =>
  new UsageError("an argument is out of place, and is not shown since it may hold a database's password", {
    hint: "Give a database as one quoted URL: kbmapi init --database 'postgres://USER@HOST/DATABASE'",
  });

export function refuseMisplacedUrls(words: string[]): void {
  const isExpected = (word: string, index: number) =>
    OWN_URLS.test(word) || /^--(database|listen)$/.test(words[index - 1] ?? '') || existsSync(word);
  // Narrower than for the setting: a backup's name may well have a time and an @ in it.
  const isSecret = (word: string) => /(:\/\/|postgres(ql)?:).*@|(password|pwd)\s*=/i.test(word);
  if (words.some((word, index) => isSecret(word) && !isExpected(word, index))) throw misplaced();
}

/** A shell splits an unquoted password at a space, and what follows looks like anything else. */
export function withoutStrayWords(error: unknown, words: string[]): unknown {
  const isStray = error instanceof UsageError && /^Unknown arguments?:/.test(error.message);
  const hasUrl = words.some((word) => looksLikeConnectionString(word) && !/^(--listen=)?https?:/.test(word));
  return isStray && hasUrl ? misplaced() : error;
}
