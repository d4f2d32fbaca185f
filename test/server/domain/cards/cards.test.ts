import { randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { cardWithPinSchema, cardWithTokensSchema } from '../../../../src/protocol/schemas/cards.js';
import { softwareCard, softwareKey, templateText } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { startReadyServer, startTestServer } from '../../../support/server.js';
import { signingKey } from '../../../support/signing-keys.js';

onEachEngine('cards', (engine) => {
  let server;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
  });
  const create = (card, as = card.signer) => server.request('POST', '/pivtokens', { as, body: card.body });
  const pinOf = async (card) => (await server.ok('GET', `${card.path}/pin`, { as: card.signer })).pin;

  it('refuses a card until there is a recovery configuration', async () => {
    const empty = await startTestServer({ engine });
    const card = softwareCard();
    const reply = await empty.request('POST', '/pivtokens', { as: card.signer, body: card.body });
    expect(reply).toMatchObject({
      status: 409,
      body: { code: 'InvalidArgument', reason: 'NoRecoveryConfiguration' },
    });
    expect(await empty.addConfiguration()).toMatchObject({ state: 'active' });
    await empty.register(card);
  });

  it('registers a card, and gives it a token to seal but not its PIN', async () => {
    const card = softwareCard({ serial: 5213681, model: 'YubiKey' });
    const reply = await create(card);
    expect(reply).toMatchObject({ status: 201, headers: { location: card.path } });
    expect(cardWithTokensSchema.strict().parse(reply.body)).toMatchObject({
      serial: '5213681',
      pubkeys: card.pubkeys,
      attested: false,
      recovery_tokens: [
        {
          recovery_configuration: server.configuration.uuid,
          template: templateText().replaceAll('\n', ''),
          activated: expect.any(String),
        },
      ],
    });
    const { token } = reply.body.recovery_tokens[0];
    expect(Buffer.from(token, 'base64')).toHaveLength(40);
    const released = await server.request('GET', `${card.path}/pin`, { as: card.signer });
    expect(cardWithPinSchema.strict().parse(released.body).pin).toBe(card.pin);
    for (const path of [card.path, `/pivtokens?guid=${card.guid}`]) {
      const { text } = await server.request('GET', path);
      expect(text).toContain(card.cn_uuid);
      for (const secret of [card.pin, token]) expect(text).not.toContain(secret);
    }
  });

  it('answers a retry with the same token, and never changes what is stored', async () => {
    const card = await server.register();
    for (const changed of [{}, { cn_uuid: randomUUID() }, { guid: softwareCard().guid }]) {
      const reply = await create({ ...card, body: { ...card.body, pin: '99999999', ...changed } });
      expect(reply).toMatchObject({
        status: 200,
        body: { guid: card.guid, cn_uuid: card.cn_uuid, recovery_tokens: [card.token] },
      });
    }
    expect(await pinOf(card)).toBe(card.pin);
  });

  it("refuses another key with a card's GUID or node", async () => {
    const { guid, cn_uuid } = await server.register();
    for (const [fields, reason] of [
      [{ guid }, 'GuidInUse'],
      [{ guid: guid.toLowerCase() }, 'GuidInUse'],
      [{ cn_uuid: cn_uuid.toUpperCase() }, 'NodeInUse'],
    ]) {
      expect(await create(softwareCard(fields))).toMatchObject({
        status: 409,
        body: { code: 'NotAuthorized', reason },
      });
    }
    const other = await server.register();
    expect((await create({ ...other, body: { ...other.body, cn_uuid } })).status).toBe(409);
  });

  it("refuses a card that is unsigned, or that copies another's public data", async () => {
    const card = await server.register();
    const refused = { status: 401, body: { code: 'NotAuthorized' } };
    expect(await create(softwareCard(), null)).toMatchObject(refused);
    expect(await create(card, softwareCard().signer)).toMatchObject(refused);
  });

  it('gives an operator the token only of a card that it has just created', async () => {
    const card = softwareCard();
    const [first, again] = [await create(card, server.operator), await create(card, server.operator)];
    expect([first.status, again.status]).toEqual([201, 200]);
    expect(first.body.recovery_tokens[0].token).toBeTypeOf('string');
    expect(again.body.recovery_tokens).toHaveLength(1);
    expect(again.body.recovery_tokens[0]).not.toHaveProperty('token');
    expect(await pinOf(card)).toBe(card.pin);
  });

  it('lets two cards claim one serial, since a claim proves nothing', async () => {
    const cards = [
      await server.register(softwareCard({ serial: '77' })),
      await server.register(softwareCard({ serial: 77 })),
    ];
    const listed = await server.ok('GET', '/pivtokens?serial=77');
    expect(listed.map(({ guid }) => guid)).toEqual(cards.map(({ guid }) => guid).sort());
  });

  it.each(['rsa', 'p384', 'p521', 'ed25519'])('takes a 9e key of type %s', async (type) => {
    const card = await server.register(softwareCard({ key: signingKey(type) }));
    expect(await pinOf(card)).toBe(card.pin);
  });

  it.each([
    ['guid is required', { guid: undefined }],
    ['pin is required', { pin: undefined }],
    ['guid: must be 32 hex digits', { guid: 'Z'.repeat(32) }],
    ['cn_uuid: must be a UUID', { cn_uuid: "'; drop table cards" }],
    ['pin: ', { pin: 12345678 }],
    ['model: must be text without NUL', { model: 'a\0b' }],
    ['pubkeys is required', { pubkeys: null }],
    ['pubkeys lacks the key of slot 9a, 9d, 9e', { pubkeys: {} }],
    ['pubkeys.9a: not an SSH public key', { pubkeys: { '9a': 'a', '9d': 'b', '9e': 'c' } }],
    ['is not the active recovery configuration', { recovery_configuration: randomUUID() }],
  ])('names the bad field: %s', async (message, fields) => {
    const card = softwareCard(fields);
    expect(await create(card)).toMatchObject({
      status: 409,
      body: { code: 'InvalidArgument', message: expect.stringContaining(message) },
    });
  });

  it('moves a card to a free node, and changes nothing else', async () => {
    const [card, other] = [await server.register(softwareCard({ serial: 1 })), await server.register()];
    const update = (body, as = card.signer) => server.request('PUT', card.path, { as, body });
    const cn_uuid = randomUUID();
    expect((await update({ cn_uuid: other.cn_uuid })).body).toMatchObject({ reason: 'NodeInUse' });
    const differing = {
      pin: 'other',
      serial: 2,
      model: 'x',
      guid: other.guid,
      pubkeys: other.pubkeys,
      attestation: { '9a': 'x' },
    };
    for (const [field, value] of Object.entries(differing)) {
      const reply = await update({ ...card.body, cn_uuid, [field]: value });
      expect(reply).toMatchObject({
        status: 409,
        body: { message: expect.stringMatching(`^${field} differs`) },
      });
    }
    expect((await server.ok('GET', card.path)).cn_uuid).toBe(card.cn_uuid);
    const moved = await update({ ...card.body, cn_uuid });
    expect(moved).toMatchObject({ status: 200, body: { cn_uuid } });
    expect(moved.body).not.toHaveProperty('recovery_tokens');
    expect(await pinOf(card)).toBe(card.pin);
    await server.register(softwareCard({ cn_uuid: card.cn_uuid }));
  });

  it('does not let an operator test a PIN by an update or a filter', async () => {
    const card = await server.register();
    const guess = async (pin) => [
      (await server.asOperator('PUT', card.path, { cn_uuid: card.cn_uuid, pin })).text,
      (await server.request('GET', `/pivtokens?guid=${card.guid}&pin=${pin}&filter=(pin=${pin})`)).text,
    ];
    expect(await guess(card.pin)).toEqual(await guess('00000000'));
  });

  it('deletes a card, after which its key gets nothing, even under a GUID used again', async () => {
    const card = await server.register();
    await pinOf(card);
    expect((await server.request('DELETE', card.path, { as: card.signer })).status).toBe(204);
    const ask = () => server.request('GET', `${card.path}/pin`, { as: card.signer });
    expect(await ask()).toMatchObject({ status: 404, body: { code: 'ResourceNotFound' } });
    await server.register(softwareCard({ guid: card.guid, key: softwareKey() }));
    expect((await ask()).status).toBe(401);
  });

  it('lists by node, by cursor and by offset', async () => {
    const own = await startReadyServer({ engine });
    const cards = await Promise.all(Array.from({ length: 7 }, () => own.register()));
    cards.sort((a, b) => (a.guid < b.guid ? -1 : 1));
    const all = cards.map(({ guid }) => guid);
    const guids = async (query) => (await own.ok('GET', `/pivtokens?${query}`)).map(({ guid }) => guid);
    const [a, b] = cards.map(({ cn_uuid }) => cn_uuid);
    const json = encodeURIComponent(JSON.stringify([a, b]));
    for (const query of [
      `cn_uuid=${a},${b}`,
      `cn_uuid=${a}&cn_uuid=${b}`,
      `uuids=${json}`,
      `uuids[]=${a}&uuids[]=${b}`,
    ])
      expect(await guids(query)).toEqual(all.slice(0, 2));
    expect(await guids('cn_uuid=')).toEqual([]);
    expect(await guids('limit=2&offset=3')).toEqual(all.slice(3, 5));
    const pages = [];
    for (let query = ''; query !== undefined; ) {
      const { body, headers } = await own.request('GET', `/pivtokens?limit=3${query}`);
      pages.push(body.map(({ guid }) => guid));
      query = headers['next-cursor'] && `&cursor=${headers['next-cursor']}`;
    }
    expect(pages).toEqual([all.slice(0, 3), all.slice(3, 6), all.slice(6)]);
    for (const query of ['limit=0', 'limit=1001', 'offset=-1', 'cn_uuid=nonsense', 'cursor=%27'])
      expect((await own.request('GET', `/pivtokens?${query}`)).status).toBe(409);
  });
});
