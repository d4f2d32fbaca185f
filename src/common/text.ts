/** What web pages, chat and word processors slip into pasted text. */
const INVISIBLE = /[\u00ad\u200b-\u200f\u2060\ufeff]/g;
const ODD_SPACES = /[\u00a0\u2000-\u200a\u202f\u205f\u3000]/g;

function detectEncoding(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Without a mark: all our formats begin in ASCII, so UTF-16 shows as every other byte being zero.
  if (bytes.length >= 4 && bytes[0] !== 0 && bytes[1] === 0 && bytes[3] === 0) return 'utf-16le';
  if (bytes.length >= 4 && bytes[1] !== 0 && bytes[0] === 0 && bytes[2] === 0) return 'utf-16be';
  return 'utf-8';
}

/** Text as people save or paste it (UTF-8 or UTF-16, a byte-order mark, any line ending), made plain. */
export function decodeText(input: Uint8Array | string): string {
  const text = typeof input === 'string' ? input : new TextDecoder(detectEncoding(input)).decode(input);
  return text
    .replace(/\r\n?|[\u2028\u2029]/g, '\n')
    .replace(INVISIBLE, '')
    .replace(ODD_SPACES, ' ');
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
  for (let i = 0; i < left.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < right.length; j++) {
      const substitute = (row[j] ?? 0) + (left[i] === right[j] ? 0 : 1);
      next.push(Math.min(substitute, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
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
