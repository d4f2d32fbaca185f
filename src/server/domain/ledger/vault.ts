import { createHmac } from 'node:crypto';
import nacl from 'tweetnacl';
import type { Random } from '../../../common/bytes.js';
import { KbmError } from '../../../common/errors.js';

export const MASTER_KEY_BYTES = 32;
const FORMAT = 'v1:';

/** A purpose, then whatever identifies the row. A sealed value opens only with the binding it was sealed with. */
export type Binding = readonly [purpose: string, ...identity: (string | number)[]];

/** Seals secrets under one master key. Each binding has a secretbox key of its own. */
export class Vault {
  /** Names the key without giving it away. */
  readonly keyId: string;
  readonly #masterKey: Buffer;
  readonly #random: Random;

  constructor(masterKey: Buffer, random: Random) {
    this.#masterKey = masterKey;
    this.#random = random;
    this.keyId = this.derive(['key-id']).toString('hex', 0, 8);
  }

  derive(binding: Binding): Buffer {
    return createHmac('sha256', this.#masterKey).update(JSON.stringify(binding)).digest();
  }

  seal(binding: Binding, secret: Buffer | string): string {
    const nonce = this.#random(nacl.secretbox.nonceLength);
    const box = nacl.secretbox(Buffer.from(secret), nonce, this.derive(binding));
    return FORMAT + Buffer.concat([nonce, box]).toString('base64');
  }

  open(binding: Binding, sealed: string): Buffer {
    const bytes = Buffer.from(sealed.slice(FORMAT.length), 'base64');
    const { nonceLength } = nacl.secretbox;
    const secret =
      sealed.startsWith(FORMAT) &&
      bytes.length > nonceLength &&
      nacl.secretbox.open(bytes.subarray(nonceLength), bytes.subarray(0, nonceLength), this.derive(binding));
    if (secret) return Buffer.from(secret);
    const what = binding.slice(0, 2).join(' ');
    throw new KbmError(
      'DamagedSecret',
      `the sealed ${what} does not open: its row is damaged or was edited`,
      {
        hint: 'Restore the database from a backup.',
      },
    );
  }
}
