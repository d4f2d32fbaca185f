import fc from 'fast-check';
import { expect, it } from 'vitest';
import { encodeBox, openBox, parseBox, sealBox } from '../../src/ebox/box.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { seededRandom } from '../support/random.js';
import { anyBytes, forAll, KEY, KEYS } from './examples.js';

const CIPHERS = ['chacha20-poly1305', 'aes256-gcm', 'aes128-gcm'];
const random = seededRandom('box');
const address = { guid: 'AB'.repeat(16), slot: 0x82 };
const [{ publicKey }] = KEYS;

it('gives back any message, on every curve and cipher', () => {
  const options = fc.record({
    cipher: fc.constantFrom(...CIPHERS),
    address: fc.constantFrom(address, undefined),
  });
  return forAll(
    60,
    fc.tuple(anyBytes(0, 100), fc.constantFrom(...KEYS), options),
    async ([message, key, chosen]) => {
      const box = parseBox(encodeBox(sealBox(key.publicKey, message, chosen, random)));
      expect(box.address).toEqual(chosen.address);
      expect(await openBox(box, key)).toEqual(message);
    },
  );
});

it('refuses another key without using it', async () => {
  const other = { publicKey: KEYS[1].publicKey, agree: () => expect.unreachable() };
  await expect(openBox(sealBox(publicKey, KEY), other)).rejects.toMatchObject({ code: 'WrongKey' });
});

it('refuses a cipher that it does not know, and a hash too short for the cipher', () => {
  const box = sealBox(publicKey, KEY);
  expect(() => parseBox(encodeBox({ ...box, cipher: 'aes256-ctr' }))).toThrow('unknown cipher, "aes256-ctr"');
  expect(() => parseBox(encodeBox({ ...box, kdf: 'sha256' }))).toThrow('too short a hash');
});

it.each(CIPHERS)('never gives another message from a damaged %s box', (cipher) =>
  forAll(300, mutationsOf(encodeBox(sealBox(publicKey, KEY, { cipher, address }, random))), async (bytes) => {
    const opened = await unlessRefused(['DamagedBox', 'WrongKey'], () => openBox(parseBox(bytes), KEYS[0]));
    expect([undefined, KEY]).toContainEqual(opened);
  }),
);
