import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { keySigner, signRequest } from '../../../src/protocol/signature.js';
import { signDateOnly, softwareCard, templateText, tokenSigner } from '../../support/api.js';
import { onEachEngine } from '../../support/postgres.js';
import { startReadyServer, startTestServer } from '../../support/server.js';
import { signingKey } from '../../support/signing-keys.js';

const P256_ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;

/** The same signature as (r, n - s). */
function mirrored(headers) {
  const [, text] = /signature="([^"]*)"/.exec(headers.authorization);
  const der = Buffer.from(text, 'base64');
  const r = der.subarray(2, 4 + der[3]);
  const hex = (P256_ORDER - BigInt(`0x${der.toString('hex', r.length + 4)}`)).toString(16);
  const s = Buffer.from(hex.length % 2 ? `0${hex}` : /^[89a-f]/.test(hex) ? `00${hex}` : hex, 'hex');
  const other = Buffer.concat([Buffer.of(0x30, r.length + s.length + 2), r, Buffer.of(2, s.length), s]);
  return { ...headers, authorization: headers.authorization.replace(text, other.toString('base64')) };
}

const REPLAYED = { status: 401, body: { reason: 'Replayed' } };

onEachEngine('signatures', (engine) => {
  let server;
  let twin;
  let card;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
    twin = await startTestServer({ folder: server.folder, clock: server.clock });
    card = await server.register();
  });
  const pin = (headers, at = server, { path } = card) => at.request('GET', `${path}/pin`, { headers });
  const dateOnly = (ahead = 0, { signer } = card) => signDateOnly(signer, server.clock.now() + ahead);
  const full = (method, target, body) =>
    signRequest(card.signer, { method, target, body, now: server.clock.now(), random: randomBytes });

  it.each([
    ['date-only', () => dateOnly()],
    ['full', () => full('GET', `${card.path}/pin`)],
  ])('lets a %s signature work once, on any server and in either form', async (_, sign) => {
    const [headers, control] = [await sign(), await sign()];
    expect((await pin(headers)).status).toBe(200);
    expect((await pin(mirrored(control))).status).toBe(200);
    for (const again of [headers, mirrored(headers), control]) {
      expect(await pin(again)).toMatchObject(REPLAYED);
      expect(await pin(again, twin)).toMatchObject(REPLAYED);
    }
  });

  it('releases one PIN for a signature that races itself across two servers', async () => {
    for (let round = 0; round < 5; round++) {
      const headers = await dateOnly();
      const replies = await Promise.all(
        [0, 1, 2, 3, 4, 5].map((n) => pin(n % 3 ? headers : mirrored(headers), n % 2 ? twin : server)),
      );
      expect(replies.map(({ status }) => status).sort()).toEqual([200, 401, 401, 401, 401, 401]);
    }
  });

  it('lets one of several racing cards have a node, and one replace a card', async () => {
    const cards = (cn_uuid) =>
      [0, 1, 2, 3].map((n) => [n % 2 ? twin : server, softwareCard(cn_uuid && { cn_uuid })]);
    const statuses = (replies) => replies.map(({ status }) => status).sort();
    const create = ([at, each]) => at.request('POST', '/pivtokens', { as: each.signer, body: each.body });
    expect(statuses(await Promise.all(cards(softwareCard().cn_uuid).map(create)))).toEqual([
      201, 409, 409, 409,
    ]);
    const same = softwareCard();
    const retries = await Promise.all([server, twin, server, twin].map((at) => create([at, same])));
    expect(statuses(retries)).toEqual([200, 200, 200, 201]);
    const tokens = retries.map(({ body }) => body.recovery_tokens);
    expect(tokens).toEqual(Array(4).fill([tokens[0][0]]));
    const replaces = cards().map(([at, { body }]) =>
      at.request('POST', `${same.path}/replace`, { as: tokenSigner(tokens[0][0]), body }),
    );
    expect(statuses(await Promise.all(replaces))).toEqual([201, 404, 404, 404]);
    expect((await twin.asOperator('GET', '/audit/verify')).body.ok).toBe(true);
  });

  it('stops a deleted card at once on every server', async () => {
    const own = await server.register();
    expect((await pin(await dateOnly(0, own), twin, own)).status).toBe(200);
    await server.asOperator('DELETE', own.path);
    expect((await pin(await dateOnly(0, own), twin, own)).status).toBe(404);
  });

  it.each([
    ['a public route', 'GET', () => card.path],
    ['an unknown route', 'GET', () => '/nowhere'],
    ['an unknown card', 'GET', () => `${softwareCard().path}/pin`],
    ['a route that refuses the input', 'PUT', () => card.path],
    ["an operator's route", 'GET', () => '/audit'],
  ])('does not let a listener take a date-only signature from %s to the PIN', async (_, method, path) => {
    const headers = await dateOnly();
    await server.request(method, path(), { headers });
    expect(await pin(headers, twin)).toMatchObject(REPLAYED);
  });

  it('refuses a date that is stale or no date, and says what time it is', async () => {
    expect((await pin(await dateOnly(-280_000))).status).toBe(200);
    for (const ahead of [-310_000, 330_000, -server.clock.now()]) {
      const reply = await pin(await dateOnly(ahead));
      expect(reply).toMatchObject({ status: 401, body: { code: 'InvalidCredentials', reason: 'StaleDate' } });
      expect(Math.abs(Date.parse(reply.headers.date) - server.clock.now())).toBeLessThan(120_000);
    }
    expect((await pin(await signDateOnly(card.signer, 0, 'whenever'))).status).toBe(401);
  });

  it('remembers a signature for as long as it is fresh, also one from a clock that is fast', async () => {
    const [used, early] = [await dateOnly(250_000), await dateOnly(3_600_000)];
    expect([(await pin(used)).status, (await pin(early)).status]).toEqual([200, 401]);
    for (const [wait, headers] of [
      [400_000, used],
      [3_200_000, early],
    ]) {
      server.clock.advance(wait);
      await server.runJobs('prune-signatures');
      expect(await pin(headers)).toMatchObject(REPLAYED);
    }
    server.clock.advance(1_200_000);
    await server.runJobs('prune-signatures');
    expect(await server.services.store.reader.selectFrom('spent_signatures').selectAll().execute()).toEqual(
      [],
    );
  });

  it('binds a full signature to its method, path and body', async () => {
    const body = JSON.stringify({ cn_uuid: card.cn_uuid });
    const sent = async (method, path, text) =>
      (await server.request(method, path, { headers: await full('PUT', card.path, body), body: text }))
        .status;
    expect(await sent('PUT', card.path, JSON.stringify({ cn_uuid: softwareCard().cn_uuid }))).toBe(401);
    expect(await sent('PUT', `${card.path}?cn_uuid=${softwareCard().cn_uuid}`, body)).toBe(401);
    expect(await sent('PUT', card.path, undefined)).toBe(401);
    expect(await sent('DELETE', card.path, body)).toBe(401);
    expect(await sent('PUT', card.path, body)).toBe(200);
  });

  it('takes a date-only signature that cannot be single-use again, but only from the same address', async () => {
    const settings = { trustedProxies: '127.0.0.1' };
    const proxied = await startTestServer({ folder: server.folder, clock: server.clock, settings });
    const own = await server.register(softwareCard({ key: signingKey('ed25519') }));
    const headers = await dateOnly(0, own);
    const from = (address) => pin({ ...headers, 'x-forwarded-for': address }, proxied, own);
    expect([(await from('192.0.2.1')).status, (await from('192.0.2.1')).status]).toEqual([200, 200]);
    expect(await from('192.0.2.2')).toMatchObject(REPLAYED);
  });

  it.each(['ed25519', 'rsa'])('ties a date-only %s signature to its sender on any route', async (type) => {
    const settings = { trustedProxies: '127.0.0.1' };
    const proxied = await startReadyServer({ engine, settings, operatorKey: signingKey(type) });
    const now = proxied.clock.now();
    for (const [index, path] of ['/pivtokens', '/nowhere', `${softwareCard().path}/pin`].entries()) {
      const victim = await proxied.register();
      const headers = await signDateOnly(proxied.operator, now + index * 1000);
      const from = (address) => ({ headers: { ...headers, 'x-forwarded-for': address } });
      await proxied.request('GET', path, from('192.0.2.1'));
      expect(await proxied.request('DELETE', victim.path, from('192.0.2.2'))).toMatchObject(REPLAYED);
      expect((await proxied.request('DELETE', victim.path, from('192.0.2.1'))).status).toBe(204);
    }
  });
});

describe('settings about credentials', () => {
  it('refuses date-only signatures when they must be strict', async () => {
    const server = await startReadyServer({ settings: { strictSignatures: true } });
    const card = await server.register();
    const status = async (dateOnly) =>
      (await server.request('GET', `${card.path}/pin`, { as: card.signer, dateOnly })).status;
    expect([await status(true), await status(false)]).toEqual([401, 200]);
  });

  it('trusts a network only by the real address, and not for a web page or a bad signature', async () => {
    const elsewhere = await startTestServer({ settings: { trustedNetworks: '192.0.2.0/24,::1' } });
    const here = await startTestServer({
      folder: elsewhere.folder,
      settings: { trustedNetworks: '127.0.0.1' },
    });
    const add = async (at, options) =>
      (await at.request('POST', '/recovery_configs', { body: { template: templateText() }, ...options }))
        .status;
    expect(await add(elsewhere, { headers: { 'x-forwarded-for': '192.0.2.1' } })).toBe(401);
    expect(await add(here, { headers: { origin: 'https://example.com' } })).toBe(401);
    expect(await add(here, { as: softwareCard().signer })).toBe(401);
    expect(await add(here)).toBe(201);
  });

  it("takes only reports from the nodes' network, and none for a card that polls or is locked", async () => {
    const server = await startReadyServer({ settings: { reportingNetworks: '127.0.0.1' } });
    const add = await server.request('POST', '/recovery_configs', { body: { template: templateText(2) } });
    expect(add.status).toBe(401);
    const [plain, polling, locked] = [
      await server.register(),
      await server.register(),
      await server.register(),
    ];
    await server.ok('GET', `${polling.path}/desired-state?renew=true`, { as: polling.signer });
    await server.asOperator('PUT', `${locked.path}/policy`, { policy: 'locked' });
    const body = { zpool_recovery: { active: server.configuration.uuid } };
    const report = async ({ path }, as) =>
      (await server.request('PUT', `${path}/recovery-tokens`, { as, body })).status;
    expect([await report(plain), await report(polling), await report(locked)]).toEqual([200, 403, 403]);
    expect(await report(polling, polling.signer)).toBe(200);
  });

  it.each(['ed25519', 'rsa', 'p521'])(
    "takes an operator's key of type %s, whatever its keyId",
    async (type) => {
      const server = await startTestServer({ operatorKey: signingKey(type) });
      const status = async (as) => (await server.request('GET', '/audit', { as })).status;
      expect(await status(server.operator)).toBe(200);
      expect(await status({ ...server.operator, keyId: 'anything' })).toBe(200);
      expect(await status({ ...keySigner(signingKey(type)), keyId: server.operator.keyId })).toBe(401);
    },
  );
});
