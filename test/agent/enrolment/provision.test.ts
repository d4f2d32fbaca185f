import { beforeAll, describe, expect, it } from 'vitest';
import { PIN_TRIES } from '../../../src/agent/card/survey.js';
import { provision } from '../../../src/agent/enrolment/provision.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN, FACTORY_PUK } from '../../../src/piv/defaults.js';
import { encodeChuid, OBJECTS, parseAdminData, parsePrintedInformation } from '../../../src/piv/objects.js';
import { intercept, newCard, startServerWithHolders, testNode, withPiv } from '../../support/node.js';
import { seededRandom } from '../../support/random.js';
import { startTestServer } from '../../support/server.js';

let server;
beforeAll(async () => {
  server = await startServerWithHolders();
});

async function expectRefusal(node, expected, overrides = {}) {
  const before = node.cards.map((card) => card.toJSON());
  await expect(provision(node.context(overrides))).rejects.toMatchObject(expected);
  expect(node.cards.map((card) => card.toJSON())).toEqual(before);
}

const asManager = (card, job) =>
  withPiv(card, async (piv) => (await piv.authenticate(FACTORY_MANAGEMENT_KEY)) && job(piv));

it.each([
  { firmware: '4.2.8' },
  { firmware: '4.3.7' },
  { firmware: '5.2.7' },
  { firmware: '5.4.3' },
  { firmware: '5.7.1' },
  { firmware: '5.7.4', pinComplexity: true },
  { firmware: '5.2.7', hiddenSerial: true },
  { firmware: '5.7.1', managementAlgorithm: '3des' },
  { firmware: '5.4.3', managementAlgorithm: 'aes192' },
])('leaves no factory secret on %o', async (options) => {
  const node = await testNode(server, options);
  const { card, changed } = await provision(node.context());
  const stored = await server.ok('GET', `/pivtokens/${card.guid}/pin`, { as: card.signer });
  expect(changed).toBe(true);
  expect(stored).toMatchObject({ cn_uuid: node.uuid, pin: expect.stringMatching(/^[A-Za-z0-9]{8}$/) });
  expect(Object.keys(stored.attestation ?? {}).sort()).toEqual(
    options.firmware === '4.2.8' ? [] : ['9a', '9d', '9e', 'f9'],
  );
  if (!options.hiddenSerial) expect(stored.serial).toBe(String(node.cards[0].serial));
  await withPiv(node.cards[0], async (piv) => {
    expect(await piv.pinTries()).toBe(PIN_TRIES);
    expect(await piv.authenticate(FACTORY_MANAGEMENT_KEY)).toBe(false);
    await expect(piv.verifyPin(FACTORY_PIN)).rejects.toMatchObject({ code: 'WrongPin' });
    await expect(piv.resetRetryCounter(FACTORY_PUK, 'aB3dE6gH')).rejects.toMatchObject({
      code: 'PukBlocked',
    });
    await piv.verifyPin(stored.pin);
    const { managementKey } = parsePrintedInformation(await piv.getObject(OBJECTS.printedInformation));
    expect(await piv.authenticate(managementKey)).toBe(true);
    expect(parseAdminData(await piv.getObject(OBJECTS.adminData))).toMatchObject({
      pukBlocked: true,
      managementKeyStored: true,
    });
  });
  const finished = node.cards[0].toJSON();
  expect(await provision(node.context())).toMatchObject({ changed: false, card: { guid: card.guid } });
  expect(node.cards[0].toJSON()).toEqual(finished);
});

it("sets the PIN that the server kept when a registration's reply was lost", async () => {
  const node = await testNode(server);
  let sent;
  const lossy = intercept(node.client, 'createCard', async (create, body, options) => {
    await create((sent = body), options);
    throw new Error('reply lost');
  });
  await expect(provision(node.context({ api: async () => lossy }))).rejects.toThrow('reply lost');
  await withPiv(node.cards[0], (piv) => piv.verifyPin(FACTORY_PIN));
  expect((await provision(node.context())).card.guid).toBe(sent.guid);
  await withPiv(node.cards[0], (piv) => piv.verifyPin(sent.pin));
});

it('draws another PIN when the card finds one too simple', async () => {
  const node = await testNode(server, { firmware: '5.7.4', pinComplexity: true });
  const pins = [];
  const firstIsSimple = intercept(node.client, 'createCard', (create, body, options) => {
    pins.push(pins.length === 0 ? 'password' : body.pin);
    return create({ ...body, pin: pins.at(-1) }, options);
  });
  const { card } = await provision(node.context({ api: async () => firstIsSimple }));
  expect(pins).toHaveLength(2);
  expect(await card.pin()).toBe(pins[1]);
  await withPiv(node.cards[0], (piv) => piv.verifyPin(pins[1]));
});

describe('choosing the card', () => {
  it('refuses two candidates, and takes the one that is named', async () => {
    const node = await testNode(server, { cards: [await newCard(), await newCard({ firmware: '4.3.7' })] });
    await expectRefusal(node, { code: 'SeveralCards' });
    const spare = node.cards[0].toJSON();
    await provision(node.context({ selector: String(node.cards[1].serial) }));
    expect(await provision(node.context())).toMatchObject({ changed: false });
    expect(node.cards[0].toJSON()).toEqual(spare);
  });

  it("passes over a card without PIV and somebody else's", async () => {
    const noApplet = { transmit: async () => Buffer.of(0x6a, 0x82), close: async () => {} };
    const bankCard = {
      source: () => ({ readers: async () => [{ name: 'Built-in', connect: async () => noApplet }] }),
    };
    const other = await testNode(server);
    await provision(other.context());
    const theirs = other.cards[0].toJSON();
    const node = await testNode(server, { cards: [bankCard, other.cards[0], await newCard()] });
    expect(await provision(node.context())).toMatchObject({ changed: true });
    expect(other.cards[0].toJSON()).toEqual(theirs);
  });
});

describe('refuses before any write', () => {
  it('a 5.7 FIPS key, with the reason', async () => {
    const message = expect.stringMatching(/FIPS.*signs with 9e only after its PIN/);
    await expectRefusal(await testNode(server, { firmware: '5.7.4-fips' }), {
      code: 'UnsupportedCard',
      message,
    });
  });

  const chuid = encodeChuid({ guid: seededRandom('guid')(16), expiry: '20300101' });
  it.each([
    [
      '5.4.3',
      'management key',
      (piv) => piv.setManagementKey({ algorithm: '3des', key: seededRandom(1)(24) }),
    ],
    ['5.4.3', 'PIN has been changed', (piv) => piv.changePin(FACTORY_PIN, '654321')],
    ['5.4.3', 'key in slot 82', (piv) => piv.generateKey(0x82, 'nistp256')],
    ['5.2.7', 'key in slot 9c', (piv) => piv.generateKey(0x9c, 'nistp256')],
    ['4.3.7', 'GUID', (piv) => piv.putObject(OBJECTS.chuid, chuid)],
    [
      '5.4.3',
      'one PIN try left',
      (piv) =>
        piv
          .verifyPin('000000')
          .catch(() => piv.verifyPin('000000'))
          .catch(() => {}),
    ],
  ])('a %s that somebody has used: %s', async (firmware, reason, use) => {
    const node = await testNode(server, { firmware });
    await asManager(node.cards[0], use);
    await expectRefusal(node, { code: 'ForeignCard', message: expect.stringContaining(reason) });
  });

  it("another node's card, and a second card for one node", async () => {
    const first = await testNode(server);
    await provision(first.context());
    await expectRefusal(await testNode(server, { cards: first.cards }), {
      message: expect.stringContaining(first.uuid),
    });
    await expectRefusal(await testNode(server, { uuid: first.uuid }), { code: 'WrongCard' });
  });

  it('a card that the server has forgotten', async () => {
    const node = await testNode(server);
    await server.asOperator('DELETE', `/pivtokens/${(await provision(node.context())).card.guid}`);
    await expectRefusal(node, {
      code: 'CardUnknown',
      hint: expect.stringContaining('kbmctl pivtoken restore'),
    });
  });

  it('with no card, no recovery configuration or no server', async () => {
    await expectRefusal(await testNode(server, { cards: [] }), { code: 'NoCard' });
    const empty = await startTestServer();
    const node = await testNode(empty);
    await expectRefusal(node, { code: 'NoRecoveryConfiguration' });
    await empty.stop();
    await expectRefusal(node, { code: 'ServerUnreachable' });
  });
});

it('spends one try, once, on an old card whose PIN turns out to have been changed', async () => {
  const node = await testNode(server, { firmware: '5.2.7' });
  await withPiv(node.cards[0], (piv) => piv.changePin(FACTORY_PIN, '654321'));
  await expect(provision(node.context())).rejects.toMatchObject({ code: 'ForeignCard' });
  await expectRefusal(node, { code: 'ForeignCard' });
  expect(await withPiv(node.cards[0], (piv) => piv.pinTries())).toBe(2);
});
