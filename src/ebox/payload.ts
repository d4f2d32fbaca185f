// The part of an ebox that only holders can open: the key and the recovery token, under a key that is split among them.
import type { Random } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { CIPHERS, decrypt, type Encrypted, encrypt } from './cipher.js';
import { bytes8, join, Reader } from './wire.js';

export const RECOVERY_KEY_BYTES = 32;
const CIPHER = 'aes256-gcm';
/** The most whose ciphertext fits a one-byte length. */
const MAX_PAYLOAD_BYTES = 223;
const TAG = { recoveryToken: 1, key: 2 } as const;

export interface Secrets {
  key: Buffer;
  recoveryToken?: Buffer | undefined;
}

export function sealPayload({ key, recoveryToken }: Secrets, recoveryKey: Buffer, random: Random): Encrypted {
  if (key.length === 0) throw new KbmError('BadKey', 'an ebox cannot hold an empty key');
  const size = key.length + (recoveryToken?.length ?? 0);
  const room = MAX_PAYLOAD_BYTES - (recoveryToken?.length ? 4 : 2);
  if (size > room) {
    throw new KbmError(
      'SecretTooLong',
      `the key and recovery token take ${size} bytes, and an ebox holds ${room}`,
    );
  }
  const token = recoveryToken?.length ? [TAG.recoveryToken, bytes8(recoveryToken)] : [];
  return encrypt(CIPHER, recoveryKey, random(CIPHERS[CIPHER].ivBytes), join([token, TAG.key, bytes8(key)]));
}

/** Undefined if `recoveryKey` is not the one. */
export function openPayload(payload: Encrypted, recoveryKey: Buffer): Secrets | undefined {
  const plaintext = decrypt(payload, recoveryKey);
  if (!plaintext) return undefined;
  const reader = new Reader('ebox', plaintext);
  const fields = new Map<number, Buffer>();
  while (!reader.atEnd) fields.set(reader.u8(), reader.bytes8());
  const key = fields.get(TAG.key);
  if (!key?.length) throw reader.damaged('its recovery data holds no key');
  return { key, recoveryToken: fields.get(TAG.recoveryToken) };
}

/** Each configuration splits the recovery key XOR its own nonce, so that their shares cannot be pooled. It undoes itself. */
export function maskRecoveryKey(key: Buffer, nonce: Buffer): Buffer {
  const masked = Buffer.from(key);
  for (const [index, byte] of nonce.entries()) masked.writeUInt8(masked.readUInt8(index) ^ byte, index);
  return masked;
}
