import { decodeHex } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { isRecord } from '../common/json.js';
import {
  KEY_ALGORITHMS,
  KEY_ORIGINS,
  type KeyAlgorithm,
  type KeyOrigin,
  MANAGEMENT_CIPHERS,
  type ManagementAlgorithm,
  PIN_POLICIES,
  type PinPolicy,
  TOUCH_POLICIES,
  type TouchPolicy,
} from '../piv/algorithms.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN, FACTORY_PUK } from '../piv/defaults.js';
import type { PinKind } from '../piv/errors.js';
import { encodePin, PIN_BYTES } from '../piv/pin.js';
import { isScalar } from './arithmetic.js';
import { defaultQuirks, factoryAlgorithm, type Model, parseModel, type Quirks } from './model.js';
import { KEY_KINDS } from './slot-key.js';

export const STATE_FORMAT = 'kbm-virtual-card';
export const STATE_VERSION = 1;
export const MAX_SERIAL = 0xffffffff;

export interface StoredPin {
  /** Padded, as it travels. */
  value: string;
  triesAllowed: number;
  triesLeft: number;
}

export interface StoredKey {
  algorithm: KeyAlgorithm;
  /** A scalar, a seed, or RSA's two primes one after the other. */
  secret: string;
  pinPolicy: PinPolicy;
  touchPolicy: TouchPolicy;
  origin: KeyOrigin;
}

/** All that a card keeps without power, as plain JSON. Bytes, slots and object ids are in hex. */
export interface CardState {
  format: typeof STATE_FORMAT;
  version: typeof STATE_VERSION;
  firmware: string;
  serial: number;
  /** Only those that were asked for. */
  quirks: Partial<Quirks>;
  pin: StoredPin;
  puk: StoredPin;
  managementKey: { algorithm: ManagementAlgorithm; key: string; touchPolicy: TouchPolicy };
  keys: Record<string, StoredKey>;
  objects: Record<string, string>;
  /** The certificate of the test CA that signed slot f9's. */
  attestationCa?: string;
}

const FACTORY_TRIES = 3;

export function factoryPin(kind: PinKind, tries = FACTORY_TRIES): StoredPin {
  const value = encodePin(kind, kind === 'pin' ? FACTORY_PIN : FACTORY_PUK).toString('hex');
  return { value, triesAllowed: tries, triesLeft: tries };
}

export function factorySecrets(model: Model): Pick<CardState, 'pin' | 'puk' | 'managementKey'> {
  const key = FACTORY_MANAGEMENT_KEY.toString('hex');
  return {
    pin: factoryPin('pin'),
    puk: factoryPin('puk'),
    managementKey: { algorithm: factoryAlgorithm(model), key, touchPolicy: 'never' },
  };
}

export const isInteger = (value: unknown, lowest: number, highest: number): value is number =>
  typeof value === 'number' && Number.isInteger(value) && value >= lowest && value <= highest;

const isHex = (value: unknown, size?: number) =>
  typeof value === 'string' && decodeHex(value) !== undefined && (!size || value.length === size * 2);

const isKeyOf = <Table extends object>(table: Table, value: unknown): value is keyof Table =>
  typeof value === 'string' && Object.hasOwn(table, value);

const isTableOf = (value: unknown, isEntry: (entry: unknown, name: string) => boolean) =>
  isRecord(value) && Object.entries(value).every(([name, entry]) => isEntry(entry, name));

const isPin = (pin: unknown) =>
  isRecord(pin) &&
  isHex(pin.value, PIN_BYTES) &&
  isInteger(pin.triesAllowed, 1, 255) &&
  isInteger(pin.triesLeft, 0, pin.triesAllowed);

const isManagementKey = (stored: unknown) =>
  isRecord(stored) &&
  isKeyOf(MANAGEMENT_CIPHERS, stored.algorithm) &&
  isHex(stored.key, MANAGEMENT_CIPHERS[stored.algorithm].keySize) &&
  isKeyOf(TOUCH_POLICIES, stored.touchPolicy);

const isSecret = (algorithm: KeyAlgorithm, secret: unknown) =>
  isHex(secret, KEY_KINDS[algorithm].secretSize) &&
  ((algorithm !== 'nistp256' && algorithm !== 'nistp384') ||
    isScalar(algorithm, Buffer.from(String(secret), 'hex')));

const isKey = (key: unknown) =>
  isRecord(key) &&
  isKeyOf(KEY_ALGORITHMS, key.algorithm) &&
  isSecret(key.algorithm, key.secret) &&
  isKeyOf(PIN_POLICIES, key.pinPolicy) &&
  isKeyOf(TOUCH_POLICIES, key.touchPolicy) &&
  isKeyOf(KEY_ORIGINS, key.origin);

export const QUIRK_EXAMPLES = defaultQuirks({ firmware: [5, 0, 0], fips: false });

export function isQuirk(value: unknown, name: string): boolean {
  if (!isKeyOf(QUIRK_EXAMPLES, name)) return false;
  if (typeof QUIRK_EXAMPLES[name] === 'boolean') return typeof value === 'boolean';
  if (typeof QUIRK_EXAMPLES[name] === 'number') return isInteger(value, 0x6200, 0x6fff);
  return Array.isArray(value) && value.every((entry) => typeof entry === 'string');
}

const CHECKS: Record<string, (value: unknown) => boolean> = {
  firmware: (value) => typeof value === 'string' && Boolean(parseModel(value)),
  serial: (value) => isInteger(value, 1, MAX_SERIAL),
  quirks: (value) => isTableOf(value, isQuirk),
  pin: isPin,
  puk: isPin,
  managementKey: isManagementKey,
  keys: (value) => isTableOf(value, isKey),
  objects: (value) => isTableOf(value, (contents) => isHex(contents)),
  attestationCa: (value) => value === undefined || isHex(value),
};

/** Checked without zod, which an unlock would otherwise have to load. */
export function checkState(value: unknown, source: string): CardState {
  if (!isRecord(value) || value.format !== STATE_FORMAT) {
    throw new KbmError('BadVirtualCard', `${source} is not a virtual card`, {
      hint: "Make one with 'kbm-vcard create FILE'.",
    });
  }
  if (value.version !== STATE_VERSION) {
    throw new KbmError('BadVirtualCard', `${source} has a format version that this kbm cannot read`, {
      hint: 'Use the release that made it, or a later one.',
    });
  }
  const damaged = Object.entries(CHECKS).find(([field, check]) => !check(value[field]));
  if (damaged) throw new KbmError('BadVirtualCard', `${source} is damaged: "${damaged[0]}" is not valid`);
  return value as unknown as CardState;
}
