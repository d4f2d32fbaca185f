import { type CipherGCMTypes, createCipheriv, createDecipheriv, timingSafeEqual } from 'node:crypto';
import nacl from 'tweetnacl';

const TAG_BYTES = 16;

interface Cipher {
  keyBytes: number;
  ivBytes: number;
  blockBytes: number;
  encrypt(key: Buffer, iv: Buffer, padded: Buffer): Buffer;
  /** Undefined if the tag is wrong. */
  decrypt(key: Buffer, iv: Buffer, ciphertext: Buffer, tag: Buffer): Buffer | undefined;
}

/** Missing from tweetnacl's type declarations. */
interface Nacl {
  lowlevel: {
    crypto_onetimeauth(tag: Buffer, at: 0, message: Buffer, from: 0, length: number, key: Buffer): void;
  };
}

function chacha20(key: Buffer, firstBlock: number, data: Buffer): Buffer {
  const counterAndNonce = Buffer.alloc(16);
  counterAndNonce.writeUInt32LE(firstBlock);
  return createCipheriv('chacha20', key.subarray(0, 32), counterAndNonce).update(data);
}

function poly1305(key: Buffer, ciphertext: Buffer): Buffer {
  const { lowlevel } = nacl as unknown as Nacl;
  const tag = Buffer.alloc(TAG_BYTES);
  lowlevel.crypto_onetimeauth(tag, 0, ciphertext, 0, ciphertext.length, chacha20(key, 0, Buffer.alloc(32)));
  return tag;
}

/** OpenSSH's construction, not RFC 8439: the tag covers the bare ciphertext, and half of the key is unused. */
const chachaPoly: Cipher = {
  keyBytes: 64,
  ivBytes: 0,
  blockBytes: 8,
  encrypt(key, _iv, padded) {
    const ciphertext = chacha20(key, 1, padded);
    return Buffer.concat([ciphertext, poly1305(key, ciphertext)]);
  },
  decrypt: (key, _iv, ciphertext, tag) =>
    timingSafeEqual(tag, poly1305(key, ciphertext)) ? chacha20(key, 1, ciphertext) : undefined,
};

function gcm(algorithm: CipherGCMTypes, keyBytes: number): Cipher {
  return {
    keyBytes,
    ivBytes: 12,
    blockBytes: 16,
    encrypt(key, iv, padded) {
      const cipher = createCipheriv(algorithm, key, iv);
      return Buffer.concat([cipher.update(padded), cipher.final(), cipher.getAuthTag()]);
    },
    decrypt(key, iv, ciphertext, tag) {
      const decipher = createDecipheriv(algorithm, key, iv, { authTagLength: TAG_BYTES }).setAuthTag(tag);
      const padded = decipher.update(ciphertext);
      try {
        decipher.final();
        return padded;
      } catch {
        return undefined;
      }
    },
  };
}

export const CIPHERS = {
  'chacha20-poly1305': chachaPoly,
  'aes256-gcm': gcm('aes-256-gcm', 32),
  'aes128-gcm': gcm('aes-128-gcm', 16),
};

export type CipherName = keyof typeof CIPHERS;

export function isCipher(name: string): name is CipherName {
  return Object.hasOwn(CIPHERS, name);
}

export interface Encrypted {
  cipher: CipherName;
  iv: Buffer;
  /** With its tag at the end. */
  ciphertext: Buffer;
}

/** Why no key could ever decrypt this, if that shows without one. */
export function shapeProblem({ cipher, iv, ciphertext }: Encrypted): string | undefined {
  const { ivBytes, blockBytes } = CIPHERS[cipher];
  if (iv.length !== ivBytes) return `an IV has the wrong length for ${cipher}`;
  if (ciphertext.length < blockBytes + TAG_BYTES || (ciphertext.length - TAG_BYTES) % blockBytes !== 0) {
    return `a ciphertext has the wrong length for ${cipher}`;
  }
  return undefined;
}

/** Uses as many leading bytes of `key` as the cipher needs. pivy pads, although none of its ciphers needs it. */
export function encrypt(cipher: CipherName, key: Buffer, iv: Buffer, message: Buffer): Encrypted {
  const { keyBytes, blockBytes } = CIPHERS[cipher];
  const padding = blockBytes - (message.length % blockBytes);
  const padded = Buffer.concat([message, Buffer.alloc(padding, padding)]);
  const ciphertext = CIPHERS[cipher].encrypt(key.subarray(0, keyBytes), iv, padded);
  padded.fill(0);
  return { cipher, iv, ciphertext };
}

/** Undefined if the key is wrong or the data has changed. */
export function decrypt({ cipher, iv, ciphertext }: Encrypted, key: Buffer): Buffer | undefined {
  const { keyBytes, blockBytes } = CIPHERS[cipher];
  const [body, tag] = [ciphertext.subarray(0, -TAG_BYTES), ciphertext.subarray(-TAG_BYTES)];
  const padded = CIPHERS[cipher].decrypt(key.subarray(0, keyBytes), iv, body, tag);
  const padding = padded?.at(-1) ?? 0;
  if (!padded || padding < 1 || padding > blockBytes) return undefined;
  return padded.subarray(-padding).every((byte) => byte === padding)
    ? padded.subarray(0, -padding)
    : undefined;
}
