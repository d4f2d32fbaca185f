import { createECDH } from 'node:crypto';
import { expect } from 'vitest';
import { ecPublicKey } from '../../src/common/crypto/ec.js';
import { encodeEbox, sealEbox } from '../../src/ebox/ebox.js';
import { seededRandom } from '../support/random.js';

/** A key in a real ebox. Each has line feeds and zeroes at its ends, where careless passing would lose them. */
export function sealedKey(seed) {
  const random = seededRandom(seed);
  const key = Buffer.concat([Buffer.of(0x0a, 0x00), random(28), Buffer.of(0x00, 0x0a)]);
  const recipient = createECDH('prime256v1');
  recipient.setPrivateKey(random(32));
  const part = {
    key: ecPublicKey('nistp256', recipient.getPublicKey()),
    guid: random(16).toString('hex').toUpperCase(),
    slot: 0x9d,
  };
  const template = { configs: [{ type: 'primary', required: 1, parts: [part] }] };
  return { key, ebox: encodeEbox(sealEbox({ template, key }, random)) };
}

export const [FIRST, SECOND, THIRD] = ['first', 'second', 'third'].map(sealedKey);

export async function enrol(volume, currentKey, { ebox, key }) {
  await volume.stage(ebox, currentKey);
  await volume.activate(currentKey, key);
}

export const refused = (promise, code, message = /./) =>
  expect(promise).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
