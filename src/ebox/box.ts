// A box carries one message to the holder of one EC private key.
import { createHash, randomBytes } from 'node:crypto';
import type { Random } from '../common/bytes.js';
import { EcPrivateKey, type EcPublicKey, type KeyAgreement, sameEcKey } from '../common/crypto/ec.js';
import { KbmError } from '../common/errors.js';
import {
  CIPHERS,
  type CipherName,
  decrypt,
  type Encrypted,
  encrypt,
  isCipher,
  shapeProblem,
} from './cipher.js';
import {
  BOX_MAGIC,
  bytes8,
  bytes32,
  damaged,
  EBOX_MAGIC,
  type Field,
  type Format,
  guidField,
  join,
  keyField,
  mistaken,
  pointField,
  Reader,
  readGuid,
} from './wire.js';

const VERSION = 2;
const NONCE_BYTES = 16;
const DIGEST_BYTES = { sha256: 32, sha384: 48, sha512: 64 };

type Kdf = keyof typeof DIGEST_BYTES;

const isKdf = (name: string): name is Kdf => Object.hasOwn(DIGEST_BYTES, name);

export interface Box extends Encrypted {
  /** A hint for finding the card. It is not authenticated. */
  address?: { guid: string; slot: number } | undefined;
  kdf: Kdf;
  /** Empty in version 1. */
  nonce: Buffer;
  recipient: EcPublicKey;
  ephemeral: EcPublicKey;
}

export interface BoxOptions {
  address?: Box['address'];
  cipher?: CipherName;
  kdf?: Kdf;
  /** The parts of an ebox share one for each curve. */
  ephemeral?: EcPrivateKey;
}

function deriveKey(kdf: Kdf, sharedSecret: Buffer, nonce: Buffer): Buffer {
  return createHash(kdf).update(sharedSecret).update(nonce).digest();
}

/** Draws the ephemeral key unless it is given, then the nonce, then the IV if the cipher has one. */
export function sealBox(
  recipient: EcPublicKey,
  message: Buffer,
  options: BoxOptions = {},
  random: Random = randomBytes,
): Box {
  const { address, cipher = 'chacha20-poly1305', kdf = 'sha512' } = options;
  const ephemeral = options.ephemeral ?? EcPrivateKey.generate(recipient.curve, random);
  const nonce = random(NONCE_BYTES);
  const { ivBytes } = CIPHERS[cipher];
  const key = deriveKey(kdf, ephemeral.sharedSecret(recipient), nonce);
  const encrypted = encrypt(cipher, key, ivBytes > 0 ? random(ivBytes) : Buffer.alloc(0), message);
  key.fill(0);
  return { address, kdf, nonce, recipient, ephemeral: ephemeral.publicKey, ...encrypted };
}

/** One ECDH, and none for the wrong key. `format` names what the box belongs to, for errors. */
export async function openBox(box: Box, agreement: KeyAgreement, format: Format = 'box'): Promise<Buffer> {
  if (!sameEcKey(box.recipient, agreement.publicKey)) {
    throw new KbmError('WrongKey', `the ${format} is sealed to a different key`, {
      hint: 'Use the card or key file that it was made for.',
    });
  }
  const key = deriveKey(box.kdf, await agreement.agree(box.ephemeral), box.nonce);
  const message = decrypt(box, key);
  key.fill(0);
  if (!message) throw damaged(format, 'it fails its integrity check');
  return message;
}

export function checkedBox(reader: Reader, box: Box): Box {
  if (DIGEST_BYTES[box.kdf] < CIPHERS[box.cipher].keyBytes) {
    throw reader.damaged(`${box.kdf} is too short a hash for ${box.cipher}`);
  }
  const problem = shapeProblem(box);
  if (problem) throw reader.damaged(problem);
  return box;
}

/** The fields from the cipher on. Inside an ebox the ephemeral key is not among them, hence the callback. */
export function readBoxBody(
  reader: Reader,
  ephemeralFor: (recipient: EcPublicKey) => EcPublicKey,
  hasNonce = true,
): Box {
  const cipher = reader.name('cipher', isCipher);
  const kdf = reader.name('hash', isKdf);
  const nonce = hasNonce ? reader.bytes8() : Buffer.alloc(0);
  const recipient = reader.key();
  const ephemeral = ephemeralFor(recipient);
  const [iv, ciphertext] = [reader.bytes8(), reader.bytes32()];
  return checkedBox(reader, { cipher, kdf, nonce, recipient, ephemeral, iv, ciphertext });
}

export function boxBodyField(box: Box, ephemeral: Field): Field {
  const { cipher, kdf, nonce, recipient, iv, ciphertext } = box;
  return [
    bytes8(cipher),
    bytes8(kdf),
    bytes8(nonce),
    keyField(recipient),
    ephemeral,
    bytes8(iv),
    bytes32(ciphertext),
  ];
}

export function readBox(reader: Reader): Box {
  const magic = reader.take(2);
  if (!magic.equals(BOX_MAGIC)) {
    const actual = magic.equals(EBOX_MAGIC) ? 'it is a template or an ebox' : 'it does not begin like one';
    throw mistaken(reader.format, actual);
  }
  const version = reader.u8();
  if (version < 1 || version > VERSION) throw reader.damaged(`box version ${version} is unknown`);
  const [hasAddress, guid, slot] = [reader.u8(), reader.bytes8(), reader.u8()];
  const address = hasAddress ? { guid: readGuid(reader, guid), slot } : undefined;
  return { ...readBoxBody(reader, ({ curve }) => reader.point(curve), version > 1), address };
}

/** Reads versions 1 and 2. Like pivy, it ignores what follows the box. */
export function parseBox(bytes: Uint8Array, format: Format = 'box'): Box {
  return readBox(new Reader(format, bytes));
}

export function encodeBox(box: Box): Buffer {
  const address = box.address ? [1, guidField(box.address.guid), box.address.slot] : [0, bytes8(''), 0];
  return join([BOX_MAGIC, VERSION, address, boxBodyField(box, pointField(box.ephemeral))]);
}
