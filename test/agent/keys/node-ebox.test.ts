import { expect, it } from 'vitest';
import { eboxSize, makeRecipe, Sealer, tokenUuidOf } from '../../../src/agent/keys/node-ebox.js';
import { sha256 } from '../../../src/common/bytes.js';
import { EcPrivateKey, ecToKeyObject } from '../../../src/common/crypto/ec.js';
import { openPart, parseEbox } from '../../../src/ebox/ebox.js';
import { makeHolders } from '../../support/node.js';
import { seededRandom } from '../../support/random.js';

function sealerOf(seed, curve = 'nistp256') {
  const random = seededRandom(seed);
  const [key, auth] = [EcPrivateKey.generate(curve, random), EcPrivateKey.generate('nistp256', random)];
  return { key, sealer: new Sealer({ guid: 'AB'.repeat(16), authKey: ecToKeyObject(auth.publicKey) }, key) };
}

const holders = makeHolders();
const recipe = makeRecipe(holders.template, Buffer.alloc(40, 1));

// Volumes in the field hold these. If the ebox's digest changes, read the warning in Sealer.seal first.
it('derives the same key and the same bytes in every release', async () => {
  const { key, ebox } = await sealerOf('card').sealer.seal(recipe);
  expect([key.toString('hex'), sha256(ebox).toString('hex')]).toMatchInlineSnapshot(`
    [
      "b8454f37bbbde1bdf988a7b71f715205a865d847288e55308c235312f04bf2f2",
      "86064d4ebfc7fa6964fe33d55f46ddd454dc66f8d58eec99753b9b1e622ea3f4",
    ]
  `);
  expect(ebox).toHaveLength(eboxSize(holders.text));
});

it.each(['nistp256', 'nistp384'])('seals what both a %s card and the holders open', async (curve) => {
  const { key: cardKey, sealer } = sealerOf('card', curve);
  const { key, ebox } = await sealer.seal(recipe);
  expect(await openPart(parseEbox(ebox).configs.at(-1).parts[0], cardKey)).toEqual(key);
  expect(await holders.open(ebox)).toMatchObject({ key, recoveryToken: recipe.token });
  expect(tokenUuidOf(parseEbox(ebox))).toBe(recipe.tokenUuid);
  expect(await sealer.expectedKey(ebox)).toEqual(key);
});

it('shares no key and no nonce between cards, tokens, holders or kept keys', async () => {
  const { sealer } = sealerOf('card');
  const all = await Promise.all([
    sealer.seal(recipe),
    sealerOf('another card').sealer.seal(recipe),
    sealer.seal(makeRecipe(holders.template, Buffer.alloc(40, 2))),
    sealer.seal(makeRecipe(makeHolders('other').template, recipe.token)),
    sealer.seal(recipe, Buffer.alloc(32, 3)),
    sealer.seal(recipe, Buffer.alloc(32, 4)),
  ]);
  const values = all.flatMap(({ key, ebox }) => {
    const { configs } = parseEbox(ebox);
    return [key, configs[0].nonce, configs[0].parts[0].box.ephemeral.point, configs[1].parts[0].box.nonce];
  });
  expect(new Set(values.map((value) => value.toString('hex'))).size).toBe(values.length);
});

it("drops a primary configuration from the server's template, and refuses one with nothing else", async () => {
  const backDoor = {
    type: 'primary',
    required: 1,
    parts: [makeHolders('other').template.configs[0].parts[0]],
  };
  const { sealer } = sealerOf('card');
  const widened = makeRecipe({ configs: [backDoor, ...holders.template.configs] }, recipe.token);
  expect(await sealer.seal(widened)).toEqual(await sealer.seal(recipe));
  expect(() => makeRecipe({ configs: [backDoor] }, recipe.token)).toThrow('no recovery configuration');
});
