import { createCipheriv, createDecipheriv } from 'node:crypto';

export const KEY_ALGORITHMS = {
  nistp256: 0x11,
  nistp384: 0x14,
  rsa1024: 0x06,
  rsa2048: 0x07,
  rsa3072: 0x05,
  rsa4096: 0x16,
  ed25519: 0xe0,
  x25519: 0xe1,
} as const;
export type KeyAlgorithm = keyof typeof KEY_ALGORITHMS;

export const MANAGEMENT_ALGORITHMS = { '3des': 0x03, aes128: 0x08, aes192: 0x0a, aes256: 0x0c } as const;
export type ManagementAlgorithm = keyof typeof MANAGEMENT_ALGORITHMS;

export const PIN_POLICIES = { never: 1, once: 2, always: 3 } as const;
export type PinPolicy = keyof typeof PIN_POLICIES;

export const TOUCH_POLICIES = { never: 1, always: 2, cached: 3 } as const;
export type TouchPolicy = keyof typeof TOUCH_POLICIES;

export const KEY_ORIGINS = { generated: 1, imported: 2 } as const;
export type KeyOrigin = keyof typeof KEY_ORIGINS;

/** The name that one of the tables above has for a code. */
export function nameOf<Name extends string>(
  table: Record<Name, number>,
  code: number | undefined,
): Name | undefined {
  return (Object.keys(table) as Name[]).find((name) => table[name] === code);
}

export const MANAGEMENT_CIPHERS = {
  '3des': { openssl: 'des-ede3-ecb', keySize: 24, blockSize: 8 },
  aes128: { openssl: 'aes-128-ecb', keySize: 16, blockSize: 16 },
  aes192: { openssl: 'aes-192-ecb', keySize: 24, blockSize: 16 },
  aes256: { openssl: 'aes-256-ecb', keySize: 32, blockSize: 16 },
} as const;

export interface ManagementKey {
  algorithm: ManagementAlgorithm;
  key: Buffer;
}

export function encryptBlock({ algorithm, key }: ManagementKey, block: Buffer): Buffer {
  return createCipheriv(MANAGEMENT_CIPHERS[algorithm].openssl, key, null).setAutoPadding(false).update(block);
}

export function decryptBlock({ algorithm, key }: ManagementKey, block: Buffer): Buffer {
  return createDecipheriv(MANAGEMENT_CIPHERS[algorithm].openssl, key, null)
    .setAutoPadding(false)
    .update(block);
}
