import { randomBytes, randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { recoveryTokenUuid } from '../../../../src/protocol/identifiers.js';
import { softwareCard, templateText, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { startReadyServer } from '../../../support/server.js';

const DAY = 86_400_000;

onEachEngine('recovery tokens', (engine) => {
  let server;
  let second;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
    second = await server.addConfiguration(templateText(2));
  });

  /** A new card, and its own calls about its tokens. */
  async function node() {
    const card = await server.register();
    const call = (method, rest, body) =>
      server.request(method, `${card.path}/recovery-tokens${rest}`, { as: card.signer, body });
    const stateOf = (token) => ['expired', 'activated', 'staged'].find((field) => token[field]) ?? 'pending';
    return {
      ...card,
      call,
      create: async (body) => (await call('POST', '', body)).body,
      mark: (token, field) =>
        call('PUT', `/${token.uuid}`, { [field]: new Date(server.clock.now()).toISOString() }),
      renew: async () => (await server.ok('POST', card.path, { as: card.signer })).recovery_tokens,
      states: async () => (await call('GET', '')).body.map(stateOf),
    };
  }

  const replaceWith = async (token) =>
    (
      await server.request('POST', `/pivtokens/${token.pivtoken}/replace`, {
        as: tokenSigner(token),
        body: softwareCard().body,
      })
    ).status;

  it('stores a token as it was issued, so that it reads back and authorises a replacement', async () => {
    const card = await node();
    const token = await card.create();
    expect(token).toMatchObject({
      uuid: recoveryTokenUuid(Buffer.from(token.token, 'base64')),
      recovery_configuration: server.configuration.uuid,
    });
    expect((await card.call('GET', `/${token.uuid}`)).body).toEqual(token);
    expect(await replaceWith({ ...token, token: 'objectObject' })).toBe(401);
    expect(await replaceWith(token)).toBe(201);
  });

  it('takes a supplied token, UUID and time as they are, and refuses bad ones', async () => {
    const card = await node();
    const given = {
      token: randomBytes(32).toString('base64'),
      uuid: randomUUID(),
      created: '2020-02-03T04:05:06.007Z',
    };
    expect(await card.create(given)).toMatchObject(given);
    for (const bad of [
      given,
      { token: 'AAAA' },
      { token: '!'.repeat(40) },
      { created: 'soon' },
      { created: '2999-01-01T00:00:00Z' },
    ])
      expect((await card.call('POST', '', bad)).status).toBe(409);
    expect((await card.call('POST', '', { recovery_configuration: randomUUID() })).status).toBe(404);
    expect((await card.call('PUT', `/${given.uuid}`, { staged: 'any text' })).status).toBe(409);
    expect(await replaceWith({ ...given, pivtoken: card.guid })).toBe(201);
  });

  it("follows the specification's rules of expiry", async () => {
    const card = await node();
    await card.create();
    const next = await card.create({ recovery_configuration: second.uuid });
    expect(await card.states()).toEqual(['activated', 'expired', 'pending']);
    await card.mark(next, 'staged');
    const later = await card.create({ recovery_configuration: second.uuid });
    expect(await card.states()).toEqual(['activated', 'expired', 'staged', 'pending']);
    await card.mark(later, 'staged');
    expect(await card.states()).toEqual(['activated', 'expired', 'expired', 'staged']);
    const activated = await card.mark(later, 'activated');
    expect(await card.states()).toEqual(['expired', 'expired', 'expired', 'activated']);
    expect((await card.mark(later, 'activated')).body).toEqual(activated.body);
    expect((await card.mark(card.token, 'activated')).status).toBe(409);
    expect(await replaceWith(card.token)).toBe(401);
  });

  it('renews a token after a day, and the old one works until the new one is reported active', async () => {
    const [card, unreported] = [await node(), await node()];
    server.clock.advance(DAY - 600_000);
    expect(await card.renew()).toEqual([card.token]);
    server.clock.advance(601_000);
    const [fresh, old] = await card.renew();
    expect(old).toEqual(card.token);
    expect(fresh).toMatchObject({
      template: card.token.template,
      token: expect.not.stringContaining(old.token),
    });
    const retried = await server.ok('POST', '/pivtokens', { as: card.signer, body: card.body });
    expect(retried.recovery_tokens).toEqual([fresh, old]);
    await card.mark(fresh, 'activated');
    expect([await replaceWith(old), await replaceWith(fresh)]).toEqual([401, 201]);
    await unreported.renew();
    expect(await replaceWith(unreported.token)).toBe(201);
  });

  it('keeps a renewed token that the node may have sealed without reporting, and bounds their number', async () => {
    const card = await node();
    const handedOut = [];
    for (let day = 0; day < 10; day++) {
      server.clock.advance(DAY + 1000);
      handedOut.push((await card.renew())[0]);
    }
    expect(new Set(handedOut.map(({ uuid }) => uuid)).size).toBe(8);
    await card.mark(await card.create({ recovery_configuration: second.uuid }), 'staged');
    expect(await card.states()).not.toContain('expired');
    await card.mark(handedOut[6], 'activated');
    expect(await card.states()).toEqual([...Array(7).fill('expired'), 'activated', 'pending', 'staged']);
    expect(await replaceWith(handedOut[7])).toBe(201);
  });

  it('keeps a bounded number of expired tokens, and prunes them in time', async () => {
    const card = await node();
    await Promise.all(Array.from({ length: 25 }, () => card.create()));
    await server.runJobs('prune-tokens');
    expect(await card.states()).toEqual(['activated', ...Array(17).fill('expired'), 'pending']);
    server.clock.advance(15 * DAY + 1000);
    await server.runJobs('prune-tokens');
    expect(await card.states()).toEqual(['activated', 'pending']);
  });

  it("keeps one card from another's token", async () => {
    const [card, other] = [await node(), await node()];
    const token = await other.create();
    for (const [method, body] of [['GET'], ['PUT', { expired: token.created }], ['DELETE']])
      expect((await card.call(method, `/${token.uuid}`, body)).status).toBe(404);
    await card.create({ uuid: token.uuid });
    expect((await other.call('GET', `/${token.uuid}`)).body).toEqual(token);
  });

  it('deletes no token that is staged, active or the only one, and serves a card that has none', async () => {
    const card = await node();
    const remove = async ({ uuid }) => (await card.call('DELETE', `/${uuid}`)).status;
    const staged = await card.create();
    await card.mark(staged, 'staged');
    expect([await remove(card.token), await remove(staged)]).toEqual([409, 409]);
    const pending = await card.create();
    for (const token of [card.token, staged]) expect((await card.mark(token, 'expired')).status).toBe(200);
    expect([await remove(card.token), await remove(staged), await remove(pending)]).toEqual([204, 204, 409]);
    await card.mark(pending, 'expired');
    expect(await remove(pending)).toBe(204);
    expect((await server.ok('GET', `${card.path}/pin`, { as: card.signer })).pin).toBe(card.pin);
    expect((await server.asOperator('DELETE', card.path)).status).toBe(204);
    await server.asOperator('POST', `${card.path}/restore`);
    expect(await replaceWith((await card.renew())[0])).toBe(201);
  });

  it('gives a node no token to seal whose secret an operator has seen', async () => {
    const card = await node();
    const { body: made } = await server.asOperator('POST', `${card.path}/recovery-tokens`);
    expect((await card.renew())[0]).toEqual(card.token);
    const fresh = await server.request('GET', `${card.path}/recover`, { as: card.signer });
    expect(fresh.text).toHaveLength(56);
    expect([made.token, card.token.token]).not.toContain(fresh.text);
  });

  it('shows an operator only the secret of a token that it has just made', async () => {
    const card = await node();
    const { body: made } = await server.asOperator('POST', `${card.path}/recovery-tokens`);
    expect(made.token).toHaveLength(56);
    const { body } = await server.asOperator('GET', `${card.path}/recovery-tokens/${made.uuid}`);
    expect(body).toEqual({ ...made, token: undefined, template: undefined });
  });
});
