import { expect, it, vi } from 'vitest';
import { sealEbox } from '../../src/ebox/ebox.js';
import { openEbox } from '../../src/ebox/open.js';
import { KEY, KEYS, TEMPLATE, TOKEN } from './examples.js';

const seal = () => sealEbox({ template: TEMPLATE, key: KEY, recoveryToken: TOKEN });
const watched = (key) => ({ publicKey: key.publicKey, agree: vi.fn((peer) => key.agree(peer)) });

it('gives the token to holders, and not to the primary', async () => {
  expect(await openEbox(seal(), [KEYS[5]])).toEqual({ key: KEY, badParts: [] });
  expect(await openEbox(seal(), KEYS)).toEqual({ key: KEY, recoveryToken: TOKEN, badParts: [] });
});

it('uses no more keys than it needs, and none when they are too few', async () => {
  const keys = KEYS.slice(0, 3).map(watched);
  await expect(openEbox(seal(), [keys[0], keys[0]])).rejects.toMatchObject({ code: 'TooFewHolders' });
  await expect(openEbox(seal(), [KEYS[4]])).rejects.toMatchObject({ code: 'WrongKey' });
  await openEbox(seal(), keys);
  expect(keys.map(({ agree }) => agree.mock.calls.length)).toEqual([1, 1, 0]);
});

it('gets past a damaged part if there is another way', async () => {
  const ebox = seal();
  ebox.configs[0].parts[0].box.ciphertext.fill(0);
  expect(await openEbox(ebox, KEYS)).toMatchObject({ key: KEY, badParts: [1] });
  expect(await openEbox(ebox, [KEYS[0], KEYS[1], KEYS[5]])).toMatchObject({
    key: KEY,
    recoveryToken: undefined,
  });
  await expect(openEbox(ebox, KEYS.slice(0, 2))).rejects.toMatchObject({ code: 'DamagedEbox' });
});
