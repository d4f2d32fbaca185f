import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { sha256 } from '../../src/common/bytes.js';
import {
  encodeEbox,
  isShareOf,
  openPart,
  parseEbox,
  recoverEbox,
  sealEbox,
  templateOf,
} from '../../src/ebox/ebox.js';
import { interpolate } from '../../src/ebox/shamir.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { seededRandom } from '../support/random.js';
import {
  anyBytes,
  anyTemplate,
  forAll,
  KEY,
  KEYS,
  keyFor,
  recovery,
  sharesOf,
  TEMPLATE,
  TOKEN,
} from './examples.js';

const random = seededRandom('ebox');
const contents = { template: TEMPLATE, key: KEY, recoveryToken: TOKEN };

describe('sealing', () => {
  it('gives the key back by every configuration of any template', () => {
    const secrets = fc.record({
      key: anyBytes(1, 64),
      recoveryToken: fc.option(anyBytes(1, 155), { nil: undefined }),
    });
    return forAll(25, fc.tuple(anyTemplate, secrets), async ([template, sealed]) => {
      const ebox = parseEbox(encodeEbox(sealEbox({ template, ...sealed }, random)));
      expect(templateOf(ebox)).toEqual(template);
      for (const [index, config] of ebox.configs.entries()) {
        const shares = [...(await sharesOf(config))];
        if (config.type === 'primary') {
          expect(shares).toEqual([[1, sealed.key]]);
          continue;
        }
        expect(recoverEbox(ebox, index, new Map(shares.slice(-config.required)))).toEqual({
          ...sealed,
          badParts: [],
        });
        expect(recoverEbox(ebox, index, new Map(shares.slice(0, config.required - 1)))).toBeUndefined();
      }
    });
  });

  // Nodes rely on this across upgrades: a change here makes a node's volumes disagree.
  it('gives the same bytes for the same random stream', () => {
    const digest = (seed) => sha256(encodeEbox(sealEbox(contents, seededRandom(seed)))).toString('hex');
    expect(digest('pinned')).toMatchInlineSnapshot(
      `"1654cb6cba0efe75d262f7c57e38dfc94556d7a2dcda495bdad063474ec20fb2"`,
    );
    expect(digest('another')).not.toBe(digest('pinned'));
  });

  it('needs all N shares to fix the polynomial, and masks each configuration differently', async () => {
    const { configs } = sealEbox({ template: { configs: [recovery(3, 4), recovery(3, 4)] }, key: KEY });
    const [first, second] = (await Promise.all(configs.map(sharesOf))).map((shares) => [...shares.values()]);
    expect(interpolate(first.slice(1), 0)).toEqual(interpolate(first, 0));
    expect(interpolate(first.slice(2), 0)).not.toEqual(interpolate(first, 0));
    expect(interpolate(second, 0)).not.toEqual(interpolate(first, 0));
    expect(
      new Set(configs.flatMap(({ parts }) => parts.map(({ box }) => box.nonce.toString('hex')))).size,
    ).toBe(8);
  });

  it('holds a token of 187 bytes beside a 32-byte key, and no more', () => {
    const seal = (length) => parseEbox(encodeEbox(sealEbox({ ...contents, recoveryToken: random(length) })));
    expect(seal(187).payload.ciphertext).toHaveLength(240);
    expect(() => seal(188)).toThrow('take 220 bytes, and an ebox holds 219');
    expect(() => sealEbox({ ...contents, key: Buffer.alloc(0) })).toThrow('empty key');
  });
});

describe('recovery', () => {
  async function spoil(required, total, bad) {
    const ebox = sealEbox(
      { template: { configs: [recovery(required, total, { key: KEYS[0].publicKey })] }, key: KEY },
      random,
    );
    const shares = await sharesOf(ebox.configs[0]);
    for (const id of bad) shares.set(id, Buffer.concat([Buffer.of(id), random(32)]));
    return { ebox, shares };
  }

  it.each([
    [2, 3, [1]],
    [2, 3, [3]],
    [3, 5, [1, 4]],
    [7, 14, [1, 2, 3, 4, 5, 6, 7]],
    [60, 255, [1]],
  ])('%i of %i names the bad shares %j', async (required, total, bad) => {
    const { ebox, shares } = await spoil(required, total, bad);
    expect(recoverEbox(ebox, 0, shares)).toMatchObject({ key: KEY, badParts: bad });
  });

  it('gives nothing when too few are good, and gives up at its bound', async () => {
    const few = await spoil(3, 4, [1, 2]);
    expect(recoverEbox(few.ebox, 0, few.shares)).toBeUndefined();
    const many = await spoil(10, 20, [1, 2, 3, 4, 5, 6, 7, 8]);
    expect(() => recoverEbox(many.ebox, 0, many.shares)).toThrow('first 4000 sets');
  });

  it('names a share that is filed under another part, or cut short', async () => {
    const { ebox, shares } = await spoil(2, 4, []);
    shares.set(1, shares.get(2)).set(3, shares.get(3).subarray(0, 20));
    expect([...shares].map(([id, share]) => isShareOf(id, share))).toEqual([false, true, false, true]);
    expect(recoverEbox(ebox, 0, shares)).toMatchObject({ key: KEY, badParts: [1, 3] });
  });

  it('is not for a primary configuration', () => {
    expect(() => recoverEbox(sealEbox(contents), 1, new Map())).toThrow('no recovery configuration');
  });
});

describe('damage', () => {
  it('never yields a wrong key', () => {
    const codes = ['DamagedEbox', 'WrongKey'];
    return forAll(400, mutationsOf(encodeEbox(sealEbox(contents, random))), async (bytes) => {
      const ebox = await unlessRefused(codes, () => parseEbox(bytes));
      for (const [index, config] of ebox?.configs.entries() ?? []) {
        const [first] = config.parts;
        const key = await unlessRefused(codes, async () =>
          config.type === 'primary'
            ? openPart(first, keyFor(first.key))
            : recoverEbox(ebox, index, await sharesOf(config))?.key,
        );
        expect([undefined, KEY]).toContainEqual(key);
      }
    });
  });

  it('cannot turn a share into the key by changing the type', () => {
    const ebox = sealEbox({ template: { configs: [recovery(1, 1)] }, key: KEY });
    ebox.configs[0].type = 'primary';
    expect(() => parseEbox(encodeEbox(ebox))).toThrow('nonce has the wrong length');
  });
});
