import type { KeyObject } from 'node:crypto';
import { messageOf } from '../../../common/errors.js';
import { parseSshKey } from '../../../common/crypto/ssh-key.js';
import { invalid } from '../errors.js';

export const REQUIRED_SLOTS = ['9a', '9d', '9e'];

function parseSlotKey(slot: string, text: string): KeyObject {
  let key: KeyObject;
  try {
    key = parseSshKey(text);
  } catch (error) {
    throw invalid(`pubkeys.${slot}: ${messageOf(error)}`);
  }
  // What a PIV card can make. Anything larger only lets a stranger make verification slow.
  const { modulusLength = 2048, publicExponent = 3n } = key.asymmetricKeyDetails ?? {};
  if (modulusLength < 1024 || modulusLength > 4096 || publicExponent < 3n || publicExponent >= 2n ** 32n)
    throw invalid(`pubkeys.${slot}: an RSA key must have 1024 to 4096 bits and a usual exponent`);
  return key;
}

export interface CardKeys {
  bySlot: Map<string, KeyObject>;
  /** The one in 9e, by which the card is known. */
  auth: KeyObject;
}

export function parseCardKeys(pubkeys: Record<string, string>): CardKeys {
  const bySlot = new Map(Object.entries(pubkeys).map(([slot, text]) => [slot, parseSlotKey(slot, text)]));
  const auth = bySlot.get('9e');
  const missing = REQUIRED_SLOTS.filter((slot) => !bySlot.has(slot));
  if (!auth || missing.length > 0) throw invalid(`pubkeys lacks the key of slot ${missing.join(', ')}`);
  return { bySlot, auth };
}
