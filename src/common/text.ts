import { isUtf8 } from 'node:buffer';
import { KbmError } from './errors.js';

/** What web pages, chat and word processors slip into pasted text. */
const INVISIBLE = /[\u00ad\u200b-\u200f\u2060\ufeff]/g;
const ODD_SPACES = /[\u00a0\u2000-\u200a\u202f\u205f\u3000]/g;

/** What a decoder leaves for bytes that it cannot read, and what UTF-16 or UTF-32 is full of when read as UTF-8. */
const GARBLED = /\ufffd|(?![\t-\uffff])\p{Cc}/u;

function detectEncoding(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Without a mark: our formats are mostly ASCII, so UTF-16 shows as every other byte being zero.
  const lean = bytes.reduce((sum, byte, at) => (byte === 0 ? sum + (at % 2 ? 1 : -1) : sum), 0);
  if (Math.abs(lean) <= bytes.length / 8) return 'utf-8';
  return lean > 0 ? 'utf-16le' : 'utf-16be';
}

const plain = (text: string) =>
  text
    .replace(/\r\n?|[\u2028\u2029]/g, '\n')
    .replace(INVISIBLE, '')
    .replace(ODD_SPACES, ' ');

/** UTF-8 or UTF-16, made plain. Other bytes become U+FFFD: pass whatever is kept of it through `requireLegible`. */
export function decodeUnicode(bytes: Uint8Array): string {
  return plain(new TextDecoder(detectEncoding(bytes)).decode(bytes));
}

/** UTF-8, or failing that Windows-1252, which includes Latin-1. That is a guess: show it, and do not store it. */
export function guessText(bytes: Buffer): string {
  // Unless it is streaming, Node 20 takes Windows-1252 for Latin-1.
  return isUtf8(bytes) ? bytes.toString() : new TextDecoder('windows-1252').decode(bytes, { stream: true });
}

/**
 * Text as people save or paste it (a byte-order mark, UTF-16, any line ending), made plain. It never throws, and
 * guesses at each line in a legacy encoding, so it is for formats that keep only ASCII, such as keys and armor.
 */
export function decodeText(input: Uint8Array | string): string {
  if (typeof input === 'string') return plain(input);
  if (isUtf8(input) || detectEncoding(input) !== 'utf-8') return decodeUnicode(input);
  const lines = Buffer.from(input).toString('latin1').split('\n');
  return plain(lines.map((line) => guessText(Buffer.from(line, 'latin1'))).join('\n'));
}

/** Refuses text that has lost bytes in decoding. It is not quoted, since it may be a secret. */
export function requireLegible(text: string, what: string): string {
  if (!GARBLED.test(text)) return text;
  throw new KbmError('BadEncoding', `${what} is not UTF-8: it may be in a legacy encoding, such as Latin-1`, {
    hint: "Give it in UTF-8. 'iconv -f WINDOWS-1252 -t UTF-8' converts Latin-1 and Windows-1252.",
  });
}

/** Escapes control and direction characters, so that somebody else's text cannot drive a terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${count} ${count === 1 ? one : many}`;
}

function editDistance(left: string, right: string): number {
  let row = Array.from({ length: right.length + 1 }, (_, index) => index);
  let before = row;
  for (let i = 0; i < left.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < right.length; j++) {
      const substitute = (row[j] ?? 0) + (left[i] === right[j] ? 0 : 1);
      const isSwap = i > 0 && left[i] === right[j - 1] && left[i - 1] === right[j];
      next.push(
        Math.min(
          substitute,
          isSwap ? (before[j - 1] ?? 0) + 1 : Infinity,
          (row[j + 1] ?? 0) + 1,
          (next[j] ?? 0) + 1,
        ),
      );
    }
    [before, row] = [row, next];
  }
  return row[right.length] ?? 0;
}

/** The known name that `word` is probably a misspelling of. */
export function closestName(word: string, known: readonly string[]): string | undefined {
  const fold = (name: string) => name.slice(0, 100).toLowerCase().replace(/[-_ ]/g, '');
  return known
    .map((name) => ({ name, distance: editDistance(fold(word), fold(name)) }))
    .filter(({ name, distance }) => distance <= Math.max(1, name.length / 4))
    .sort((a, b) => a.distance - b.distance)[0]?.name;
}
