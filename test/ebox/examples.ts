import fc from 'fast-check';
import { EcPrivateKey, ecToKeyObject, sameEcKey } from '../../src/common/crypto/ec.js';
import { openPart } from '../../src/ebox/ebox.js';
import { seededRandom } from '../support/random.js';

const random = seededRandom('holders');

export const KEYS = ['nistp256', 'nistp256', 'nistp384', 'nistp256', 'nistp521', 'nistp256'].map((curve) =>
  EcPrivateKey.generate(curve, random),
);
export const [KEY, TOKEN] = [random(32), random(40)];

export const keyFor = (publicKey) => KEYS.find((key) => sameEcKey(key.publicKey, publicKey)) ?? KEYS[0];

export function part(index, fields = {}) {
  const guid = index.toString(16).padStart(32, 'a').toUpperCase();
  return {
    guid,
    slot: 0x9d,
    name: `holder-${index + 1}`,
    key: KEYS[index % KEYS.length].publicKey,
    ...fields,
  };
}

export const recovery = (required, total, fields?) => ({
  type: 'recovery',
  required,
  parts: Array.from({ length: total }, (_, index) => part(index, fields)),
});

const primary = (only) => ({ type: 'primary', required: 1, parts: [only] });

/** As a node's: holders first, then its own card. */
export const TEMPLATE = {
  configs: [recovery(2, 3), primary(part(5, { name: undefined, cak: ecToKeyObject(KEYS[3].publicKey) }))],
};

export async function sharesOf({ parts }) {
  const shares = await Promise.all(parts.map((each) => openPart(each, keyFor(each.key))));
  return new Map(shares.map((share, index) => [index + 1, share]));
}

export const anyBytes = (minLength, maxLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

export const anyText = fc.string({ unit: 'binary', maxLength: 60 }).map((text) => text.replaceAll('\0', ''));

const anyPart = fc
  .tuple(fc.nat(1000), fc.record({ slot: fc.nat(255), name: fc.option(anyText, { nil: undefined }) }))
  .map(([index, fields]) => part(index, fields));

const anyRecovery = fc
  .tuple(fc.array(anyPart, { minLength: 1, maxLength: 5 }), fc.nat())
  .map(([parts, pick]) => ({ type: 'recovery', required: 1 + (pick % parts.length), parts }));

export const anyTemplate = fc.record(
  { configs: fc.array(fc.oneof(anyPart.map(primary), anyRecovery), { minLength: 1, maxLength: 3 }) },
  { noNullPrototype: true },
);

/** Runs a seeded property. */
export const forAll = (numRuns, arbitrary, check) =>
  fc.assert(
    fc.asyncProperty(arbitrary, async (value) => void (await check(value))),
    { seed: 1, numRuns },
  );
