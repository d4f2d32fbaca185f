import type { KeyObject } from 'node:crypto';
import {
  KEY_ALGORITHMS,
  KEY_ORIGINS,
  type KeyAlgorithm,
  type KeyOrigin,
  MANAGEMENT_ALGORITHMS,
  type ManagementAlgorithm,
  nameOf,
  PIN_POLICIES,
  type PinPolicy,
  TOUCH_POLICIES,
  type TouchPolicy,
} from './algorithms.js';
import { requestOptional } from './apdu.js';
import { badCardData, type PinKind } from './errors.js';
import { INS, METADATA, REFERENCES } from './instructions.js';
import { parsePublicKey } from './public-key.js';
import { SW } from './status.js';
import { type Fields, parseTlv, requireField } from './tlv.js';
import type { Transport } from './transport.js';

export interface PinMetadata {
  /** The factory value is in place. */
  isDefault: boolean;
  triesAllowed: number;
  triesLeft: number;
}

export interface ManagementKeyMetadata {
  algorithm: ManagementAlgorithm;
  isDefault: boolean;
  touchPolicy: TouchPolicy | undefined;
}

/** A field is undefined where the card leaves it out or gives a value newer than this code. */
export interface KeyMetadata {
  algorithm: KeyAlgorithm | undefined;
  pinPolicy: PinPolicy | undefined;
  touchPolicy: TouchPolicy | undefined;
  origin: KeyOrigin | undefined;
  publicKey: KeyObject | undefined;
}

const WHAT = 'the metadata';

/** What PivApplet answers about a key that was imported. */
const PIVAPPLET_FAULT = 0x0002;

/** The ways in which cards say "that slot is empty" or "I have no such command". */
export const EMPTY_OR_UNSUPPORTED = [
  SW.badData,
  SW.notFound,
  SW.badParameters,
  SW.noSuchKey,
  SW.unknownInstruction,
  SW.unknownClass,
  PIVAPPLET_FAULT,
];

async function getMetadata(transport: Transport, reference: number): Promise<Fields | undefined> {
  const command = { ins: INS.getMetadata, p2: reference, reads: true };
  const data = await requestOptional(transport, 'give metadata', command, EMPTY_OR_UNSUPPORTED);
  return data && parseTlv(data, WHAT);
}

const isDefault = (fields: Fields) => fields.get(METADATA.isDefault)?.[0] === 1;
const touchPolicy = (fields: Fields) => nameOf(TOUCH_POLICIES, fields.get(METADATA.policy)?.[1]);

export async function getPinMetadata(transport: Transport, kind: PinKind): Promise<PinMetadata | undefined> {
  const fields = await getMetadata(transport, REFERENCES[kind]);
  if (!fields) return undefined;
  const tries = requireField(fields, METADATA.tries, WHAT, 2);
  return { isDefault: isDefault(fields), triesAllowed: tries.readUInt8(0), triesLeft: tries.readUInt8(1) };
}

export async function getManagementKeyMetadata(
  transport: Transport,
): Promise<ManagementKeyMetadata | undefined> {
  const fields = await getMetadata(transport, REFERENCES.managementKey);
  if (!fields) return undefined;
  const code = fields.get(METADATA.algorithm)?.[0] ?? MANAGEMENT_ALGORITHMS['3des'];
  const algorithm = nameOf(MANAGEMENT_ALGORITHMS, code);
  if (!algorithm) throw badCardData(`the management key has the unknown algorithm ${code}`);
  return { algorithm, isDefault: isDefault(fields), touchPolicy: touchPolicy(fields) };
}

export async function getKeyMetadata(transport: Transport, slot: number): Promise<KeyMetadata | undefined> {
  const fields = await getMetadata(transport, slot);
  if (!fields) return undefined;
  const algorithm = nameOf(KEY_ALGORITHMS, requireField(fields, METADATA.algorithm, WHAT, 1)[0]);
  const publicKey = fields.get(METADATA.publicKey);
  return {
    algorithm,
    pinPolicy: nameOf(PIN_POLICIES, fields.get(METADATA.policy)?.[0]),
    touchPolicy: touchPolicy(fields),
    origin: nameOf(KEY_ORIGINS, fields.get(METADATA.origin)?.[0]),
    publicKey: algorithm && publicKey && parsePublicKey(algorithm, publicKey),
  };
}
