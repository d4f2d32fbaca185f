import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { encodeBox, openBox, parseBox, sealBox } from '../../src/ebox/box.js';
import {
  createChallenge,
  createResponse,
  openChallenge,
  openResponse,
  parseChallenge,
  temporaryKeysFor,
} from '../../src/ebox/challenge.js';
import { sealEbox } from '../../src/ebox/ebox.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { seededRandom } from '../support/random.js';
import { anyText, forAll, KEY, KEYS, recovery, sharesOf, TEMPLATE } from './examples.js';

const random = seededRandom('challenge');
const [config] = sealEbox({ template: { configs: [recovery(3, 5)] }, key: KEY }, random).configs;
const shares = await sharesOf(config);
const temporaryKeys = temporaryKeysFor(config, random);
const request = {
  config,
  partId: 1,
  temporaryKeys,
  hostname: 'node-1',
  description: 'Recovering',
  createdAt: new Date(0),
};

const challengeWith = (fields = {}) => createChallenge({ ...request, ...fields }, random).bytes;
const open = async (bytes, holder = KEYS[0]) => openChallenge(parseChallenge(bytes), holder);
const answer = async (bytes) => createResponse(await open(bytes), KEYS[0], random);

const challenge = challengeWith();
const response = await answer(challenge);

it('carries the attributes out and the share back, on mixed curves', () => {
  const createdAt = fc.nat().map((seconds) => new Date(seconds * 1000));
  const partId = fc.integer({ min: 1, max: 5 });
  return forAll(
    25,
    fc.record({ partId, hostname: anyText, description: anyText, createdAt }),
    async (fields) => {
      const holder = KEYS[fields.partId - 1];
      const { bytes, verification } = createChallenge({ ...request, ...fields }, random);
      const opened = await open(bytes, holder);
      expect(opened).toMatchObject({ ...fields, verification });
      const { partId, share } = await openResponse(
        await createResponse(opened, holder, random),
        temporaryKeys,
      );
      expect([partId, share]).toEqual([fields.partId, shares.get(fields.partId)]);
    },
  );
});

it('shows the attributes before it opens the share', async () => {
  const agree = vi.fn((peer) => KEYS[0].agree(peer));
  expect((await open(challenge, { publicKey: KEYS[0].publicKey, agree })).hostname).toBe('node-1');
  expect(agree).toHaveBeenCalledOnce();
});

it('cuts a long description between characters', async () => {
  expect((await open(challengeWith({ description: '€'.repeat(100) }))).description).toBe('€'.repeat(84));
});

it('does not let a challenge extract a disk key', async () => {
  const { parts } = sealEbox({ template: TEMPLATE, key: KEY }).configs[1];
  const opened = await open(challengeWith({ config: { ...config, parts } }), KEYS[5]);
  await expect(createResponse(opened, KEYS[5])).rejects.toThrow('not the share of part 1');
});

it('names what went wrong with a paste', async () => {
  await expect(open(challenge, KEYS[1])).rejects.toMatchObject({ code: 'WrongKey' });
  await expect(open(response)).rejects.toThrow('may be a response');
  await expect(openResponse(challenge, temporaryKeys)).rejects.toThrow('may be the challenge');
  await expect(openResponse(response, temporaryKeysFor(config))).rejects.toMatchObject({
    code: 'ForeignResponse',
  });
});

it("refuses a response with another part's share", async () => {
  const message = Buffer.concat([Buffer.of(1, 2, 2, 33), shares.get(1)]);
  const forged = encodeBox(sealBox(temporaryKeys[0].publicKey, message));
  await expect(openResponse(forged, temporaryKeys)).rejects.toMatchObject({ code: 'BadShare' });
});

/** Anybody can seal to a public key, so the message inside the box is as untrusted as the box. */
async function mutationsInside(bytes, key) {
  const box = parseBox(bytes);
  const reseal = (message) => encodeBox(sealBox(box.recipient, message, { address: box.address }, random));
  return mutationsOf(await openBox(box, key)).map(reseal);
}

it('never answers a damaged challenge with a wrong share', async () => {
  const damage = fc.oneof(mutationsOf(challenge), await mutationsInside(challenge, KEYS[0]));
  await forAll(400, damage, async (bytes) => {
    const reply = await unlessRefused(['DamagedChallenge', 'WrongKey'], () => answer(bytes));
    const opened =
      reply && (await unlessRefused(['ForeignResponse'], () => openResponse(reply, temporaryKeys)));
    expect([undefined, { partId: 1, share: shares.get(1) }]).toContainEqual(opened);
  });
});

const RESPONSE_ERRORS = ['DamagedResponse', 'ForeignResponse', 'BadShare'];

it('never takes a wrong share from a damaged response', () =>
  forAll(300, mutationsOf(response), async (bytes) => {
    const opened = await unlessRefused(RESPONSE_ERRORS, () => openResponse(bytes, temporaryKeys));
    expect([undefined, { partId: 1, share: shares.get(1) }]).toContainEqual(opened);
  }));

it('takes only something shaped like a share from a forged response', async () => {
  await forAll(200, await mutationsInside(response, temporaryKeys[0]), async (bytes) => {
    const opened = await unlessRefused(RESPONSE_ERRORS, () => openResponse(bytes, temporaryKeys));
    if (opened) expect([opened.share.length, opened.share[0]]).toEqual([33, opened.partId]);
  });
});
