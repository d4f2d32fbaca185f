// The bytes of a key ebox.
import { type Curve, type EcPublicKey, sameEcKey } from '../common/crypto/ec.js';
import { KbmError } from '../common/errors.js';
import { type Box, boxBodyField, readBox, readBoxBody } from './box.js';
import { CIPHERS, type Encrypted, isCipher, shapeProblem } from './cipher.js';
import {
  type Config,
  configHeadField,
  headerField,
  partDetailsField,
  readConfigs,
  readHeader,
  readPart,
  TAG,
  type TemplatePart,
} from './config.js';
import { RECOVERY_KEY_BYTES } from './payload.js';
import { bytes8, join, keyField, Reader } from './wire.js';

export const EBOX_VERSION = 3;

export interface EboxPart extends TemplatePart {
  box: Box;
}

export interface EboxConfig extends Config<EboxPart> {
  /** Empty for a primary configuration, and before version 3. */
  nonce: Buffer;
}

export interface Ebox {
  /** As it was read. */
  version: number;
  payload: Encrypted;
  configs: EboxConfig[];
}

function readPayload(reader: Reader): Encrypted {
  const payload = {
    cipher: reader.name('cipher', isCipher),
    iv: reader.bytes8(),
    ciphertext: reader.bytes8(),
  };
  if (CIPHERS[payload.cipher].keyBytes > RECOVERY_KEY_BYTES) {
    throw reader.damaged(`${payload.cipher} cannot protect its recovery data`);
  }
  const problem = shapeProblem(payload);
  if (problem) throw reader.damaged(problem);
  return payload;
}

/** Reads the ephemeral keys that the parts share, and returns what reads a part's box. */
function readSharedKeys(reader: Reader): () => Box {
  const keys = Array.from({ length: reader.u8() }, () => reader.key());
  return () =>
    readBoxBody(reader, (recipient) => {
      const ephemeral = keys.find(({ curve }) => curve === recipient.curve);
      if (!ephemeral) throw reader.damaged(`it has no ephemeral key on ${recipient.curve}`);
      return ephemeral;
    });
}

function readEboxPart(reader: Reader, readPartBox: () => Box): EboxPart {
  const { box, key, ...details } = readPart(reader, readPartBox);
  if (!box) throw reader.damaged('a part has no box');
  if (key && !sameEcKey(key, box.recipient)) throw reader.damaged("a part's box is sealed to another key");
  return { ...details, key: box.recipient, box: { ...box, address: undefined } };
}

/** Takes the binary form of versions 1 to 3: see `dearmor`. Throws DamagedEbox. */
export function parseEbox(bytes: Uint8Array): Ebox {
  const reader = new Reader('ebox', bytes);
  const version = readHeader(reader, 'ebox', EBOX_VERSION);
  const payload = readPayload(reader);
  const readPartBox = version === 1 ? () => readBox(reader) : readSharedKeys(reader);
  const configs = readConfigs(reader, (head, total) => {
    const nonce = version >= 3 ? reader.bytes8() : Buffer.alloc(0);
    // This also keeps one changed byte from passing a share off as the key.
    if (nonce.length > 0 && (head.type === 'primary' || nonce.length !== RECOVERY_KEY_BYTES)) {
      throw reader.damaged("a configuration's nonce has the wrong length");
    }
    return { ...head, nonce, parts: Array.from({ length: total }, () => readEboxPart(reader, readPartBox)) };
  });
  return { version, payload, configs };
}

/** In pivy's order: the curve that is used first comes last. */
function sharedKeys({ configs }: Ebox): EcPublicKey[] {
  const keys = new Map<Curve, EcPublicKey>();
  for (const { box } of configs.flatMap(({ parts }) => parts)) {
    if (!sameEcKey(keys.get(box.ephemeral.curve) ?? box.ephemeral, box.ephemeral)) {
      throw new KbmError('OldEbox', 'a version 1 ebox cannot be rewritten', {
        hint: 'Copy it as it is, or seal its key in a new ebox.',
      });
    }
    keys.set(box.ephemeral.curve, box.ephemeral);
  }
  return [...keys.values()].reverse();
}

/** Always writes version 3. Version 1 has an ephemeral key for each part, which does not fit: keep its bytes. */
export function encodeEbox(ebox: Ebox): Buffer {
  const { cipher, iv, ciphertext } = ebox.payload;
  const keys = sharedKeys(ebox);
  const configs = ebox.configs.map((config) => [
    configHeadField(config),
    bytes8(config.nonce),
    config.parts.map((part) => [partDetailsField(part), TAG.box, boxBodyField(part.box, []), TAG.end]),
  ]);
  return join([
    headerField('ebox', EBOX_VERSION),
    [bytes8(cipher), bytes8(iv), bytes8(ciphertext)],
    [keys.length, keys.map(keyField)],
    [configs.length, configs],
  ]);
}
