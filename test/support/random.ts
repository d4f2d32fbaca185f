import { createCipheriv, createHash } from 'node:crypto';

/** A repeatable `Random`. */
export function seededRandom(seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  const stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  return (length) => stream.update(Buffer.alloc(length));
}
