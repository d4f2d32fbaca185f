import { z } from 'zod';
import { decodeHex } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { isRecord } from '../common/json.js';
import {
  KEY_ALGORITHMS,
  KEY_ORIGINS,
  MANAGEMENT_CIPHERS,
  PIN_POLICIES,
  TOUCH_POLICIES,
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

export const QUIRK_EXAMPLES = defaultQuirks({ firmware: [5, 0, 0], fips: false });

export function isQuirk(value: unknown, name: string): boolean {
  if (!Object.hasOwn(QUIRK_EXAMPLES, name)) return false;
  const example = QUIRK_EXAMPLES[name as keyof Quirks];
  if (typeof example === 'boolean') return typeof value === 'boolean';
  const schema = typeof example === 'number' ? z.int().min(0x6200).max(0x6fff) : z.string().array();
  return schema.safeParse(value).success;
}

const hex = z.string().refine((text) => decodeHex(text) !== undefined);
const keyOf = <Table extends object>(table: Table) => z.enum(Object.keys(table) as (keyof Table & string)[]);

export const serialSchema = z.int().min(1).max(MAX_SERIAL);

const pinSchema = z
  .object({
    /** Padded, as it travels. */
    value: hex.length(PIN_BYTES * 2),
    triesAllowed: z.int().min(1).max(255),
    triesLeft: z.int().min(0),
  })
  .refine(({ triesAllowed, triesLeft }) => triesLeft <= triesAllowed);
export type StoredPin = z.output<typeof pinSchema>;

const keySchema = z
  .object({
    algorithm: keyOf(KEY_ALGORITHMS),
    /** A scalar, a seed, or RSA's two primes one after the other. */
    secret: hex,
    pinPolicy: keyOf(PIN_POLICIES),
    touchPolicy: keyOf(TOUCH_POLICIES),
    origin: keyOf(KEY_ORIGINS),
  })
  .refine(
    ({ algorithm, secret }) =>
      secret.length === KEY_KINDS[algorithm].secretSize * 2 &&
      ((algorithm !== 'nistp256' && algorithm !== 'nistp384') ||
        isScalar(algorithm, Buffer.from(secret, 'hex'))),
  );
export type StoredKey = z.output<typeof keySchema>;

const stateSchema = z.object({
  format: z.literal(STATE_FORMAT),
  version: z.literal(STATE_VERSION),
  firmware: z.string().refine(parseModel),
  serial: serialSchema,
  /** Only those that were asked for. */
  quirks: z.custom<Partial<Quirks>>(
    (quirks) => isRecord(quirks) && Object.entries(quirks).every(([name, value]) => isQuirk(value, name)),
  ),
  pin: pinSchema,
  puk: pinSchema,
  managementKey: z
    .object({ algorithm: keyOf(MANAGEMENT_CIPHERS), key: hex, touchPolicy: keyOf(TOUCH_POLICIES) })
    .refine(({ algorithm, key }) => key.length === MANAGEMENT_CIPHERS[algorithm].keySize * 2),
  keys: z.record(z.string(), keySchema),
  objects: z.record(z.string(), hex),
  /** The certificate of the test CA that signed slot f9's. */
  attestationCa: hex.optional(),
});

/** All that a card keeps without power, as plain JSON. Bytes, slots and object ids are in hex. */
export type CardState = z.output<typeof stateSchema>;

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
  const { data, error } = stateSchema.safeParse(value);
  if (data) return data;
  const field = String(error.issues[0]?.path[0]);
  throw new KbmError('BadVirtualCard', `${source} is damaged: "${field}" is not valid`);
}
