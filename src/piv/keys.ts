import { createHash, type KeyObject } from 'node:crypto';
import { type Curve, CURVES, ecFromKeyObject, type EcPublicKey } from '../common/crypto/ec.js';
import { KbmError } from '../common/errors.js';
import {
  KEY_ALGORITHMS,
  type KeyAlgorithm,
  PIN_POLICIES,
  type PinPolicy,
  TOUCH_POLICIES,
  type TouchPolicy,
} from './algorithms.js';
import { type Command, request, requestOptional } from './apdu.js';
import { badCardData } from './errors.js';
import { AUTH, GENERATE, INS } from './instructions.js';
import { EMPTY_OR_UNSUPPORTED } from './metadata.js';
import { parseEcKey } from './public-key.js';
import { formatSlot } from './slots.js';
import { DER, tlv, unwrap } from './tlv.js';
import type { Transport } from './transport.js';

/** What is left out takes the slot's default. */
export interface KeyPolicy {
  pinPolicy?: PinPolicy | undefined;
  touchPolicy?: TouchPolicy | undefined;
}

const SHA256_DIGEST_INFO = Buffer.from('3031300d060960864801650304020105000420', 'hex');

export function generalAuthenticate(algorithm: number, slot: number, fields: Buffer[]): Command {
  const data = tlv(AUTH.template, ...fields);
  return { ins: INS.generalAuthenticate, p1: algorithm, p2: slot, data, reads: true };
}

function algorithmCode(name: string): number {
  if (Object.hasOwn(KEY_ALGORITHMS, name)) return KEY_ALGORITHMS[name as KeyAlgorithm];
  throw unsupportedKey(name);
}

function unsupportedKey(name: string): KbmError {
  return new KbmError('UnsupportedKey', `kbm cannot use ${name} keys on a card`, {
    hint: 'Use P-256 or P-384.',
  });
}

async function useKey(
  transport: Transport,
  action: string,
  slot: number,
  algorithm: string,
  input: Buffer,
): Promise<Buffer> {
  const command = generalAuthenticate(algorithmCode(algorithm), slot, [tlv(AUTH.response), input]);
  const reply = await request(transport, `${action} with slot ${formatSlot(slot)}`, command);
  return unwrap(reply, [AUTH.template, AUTH.response], `the result from slot ${formatSlot(slot)}`);
}

export async function generateKey(
  transport: Transport,
  slot: number,
  curve: Curve,
  { pinPolicy, touchPolicy }: KeyPolicy,
): Promise<EcPublicKey> {
  const fields = [tlv(GENERATE.algorithm, algorithmCode(curve))];
  if (pinPolicy) fields.push(tlv(GENERATE.pinPolicy, PIN_POLICIES[pinPolicy]));
  if (touchPolicy) fields.push(tlv(GENERATE.touchPolicy, TOUCH_POLICIES[touchPolicy]));
  const command = { ins: INS.generateKey, p2: slot, data: tlv(GENERATE.request, ...fields), reads: true };
  const reply = await request(transport, `generate a key in slot ${formatSlot(slot)}`, command);
  return parseEcKey(curve, unwrap(reply, [GENERATE.reply], 'the new key'));
}

async function signRsa(transport: Transport, slot: number, bits: number, data: Uint8Array): Promise<Buffer> {
  const tail = Buffer.concat([Buffer.of(0), SHA256_DIGEST_INFO, createHash('sha256').update(data).digest()]);
  const padding = Buffer.alloc(Math.max(0, (bits >> 3) - tail.length - 2), 0xff);
  const block = tlv(AUTH.challenge, 0, 1, padding, tail);
  const signature = await useKey(transport, 'sign', slot, `rsa${bits}`, block);
  if (signature.length !== bits / 8) throw badCardData('a signature has the wrong size');
  return signature;
}

export async function sign(
  transport: Transport,
  slot: number,
  publicKey: KeyObject,
  data: Uint8Array,
): Promise<Buffer> {
  if (publicKey.asymmetricKeyType === 'rsa') {
    return signRsa(transport, slot, publicKey.asymmetricKeyDetails?.modulusLength ?? 0, data);
  }
  const curve = ecFromKeyObject(publicKey)?.curve;
  if (!curve) throw unsupportedKey(publicKey.asymmetricKeyType ?? 'secret');
  const hash = createHash(curve === 'nistp384' ? 'sha384' : 'sha256');
  const signature = await useKey(
    transport,
    'sign',
    slot,
    curve,
    tlv(AUTH.challenge, hash.update(data).digest()),
  );
  unwrap(signature, [DER.sequence, DER.integer], 'a signature');
  return signature;
}

export async function ecdh(transport: Transport, slot: number, peer: EcPublicKey): Promise<Buffer> {
  const secret = await useKey(transport, 'agree on a key', slot, peer.curve, tlv(AUTH.peer, peer.point));
  if (secret.length !== CURVES[peer.curve].size) throw badCardData('a shared secret has the wrong size');
  return secret;
}

export async function attest(transport: Transport, slot: number): Promise<Buffer | undefined> {
  const command = { ins: INS.attest, p1: slot, reads: true };
  const der = await requestOptional(
    transport,
    `attest slot ${formatSlot(slot)}`,
    command,
    EMPTY_OR_UNSUPPORTED,
  );
  if (der) unwrap(der, [DER.sequence, DER.sequence], 'the attestation');
  return der;
}
