import { createHash, timingSafeEqual } from 'node:crypto';

/** A source of random bytes, passed in so that recordings and fault tests can repeat a run. */
export type Random = (length: number) => Buffer;

export function sha256(data: Uint8Array | string): Buffer {
  return createHash('sha256').update(data).digest();
}

/** Compares in constant time. Hashing first hides the lengths too. */
export function secretsEqual(left: Uint8Array | string, right: Uint8Array | string): boolean {
  return timingSafeEqual(sha256(left), sha256(right));
}

/** Standard base64 with optional padding, or undefined. `Buffer.from` would skip bad characters silently. */
export function decodeBase64(text: string): Buffer | undefined {
  if (!/^[A-Za-z0-9+/]*={0,2}$/.test(text)) return undefined;
  const digits = text.length - (text.endsWith('==') ? 2 : text.endsWith('=') ? 1 : 0);
  return digits % 4 === 1 ? undefined : Buffer.from(text, 'base64');
}

/** Hex in either case, or undefined. */
export function decodeHex(text: string): Buffer | undefined {
  return text.length % 2 === 0 && /^[0-9a-f]*$/i.test(text) ? Buffer.from(text, 'hex') : undefined;
}
