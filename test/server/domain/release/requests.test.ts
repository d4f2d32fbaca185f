import { createHmac, randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { SERVER } from '../../../../src/server/domain/callers/caller.js';
import { announce } from '../../../../src/server/domain/release/webhook.js';
import { softwareCard } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { releaseOf } from '../../../support/release.js';
import { startReadyServer, startTestServer } from '../../../support/server.js';
import { queued, SECRET, startListener } from '../../../support/webhook.js';

const MINUTE = 60_000;

onEachEngine('requests', (engine) => {
  let server;
  let second;
  let release;
  beforeAll(async () => {
    server = await startReadyServer({ engine, settings: { trustedProxies: '127.0.0.1' } });
    second = await startTestServer({ folder: server.folder, clock: server.clock });
    release = releaseOf(server);
  });

  it('joins repeated asking, and lets one of four racing requests have the PIN', async () => {
    const card = await release.cardUnder('approval');
    const race = () => Promise.all([server, second, server, second].map((via) => release.pin(card, via)));
    const refused = await race();
    const [{ id, ...request }, ...others] = await release.requests(`pivtoken=${card.guid}`);
    expect([request, others]).toMatchObject([
      { state: 'PENDING', cn_uuid: card.cn_uuid, address: '127.0.0.1' },
      [],
    ]);
    expect(refused).toMatchObject(Array(4).fill({ status: 403, headers: { location: `/requests/${id}` } }));

    const waiting = second.request('GET', `/requests/${id}?wait=120`, { as: card.signer });
    await until(() => second.services.pollers.size === 1);
    await release.decide(id, 'ACCEPTED');
    expect((await waiting).body).toMatchObject({ state: 'ACCEPTED', decided_by: 'admin' });
    expect((await race()).filter((reply) => reply.text.includes(card.pin))).toHaveLength(1);
    expect(await release.requests(`pivtoken=${card.guid}`)).toMatchObject([
      { state: 'FULFILLED' },
      { state: 'PENDING' },
    ]);
    expect((await server.audit(`subject=${card.guid}`)).map(({ action }) => action).slice(-6)).toEqual(
      'card.policy request.create request.approve request.fulfil pin.release request.create'.split(' '),
    );
    expect((await release.decide(id, 'ACCEPTED')).status).toBe(409);
  });

  it('shows where the card last asked from', async () => {
    const card = await release.cardUnder('approval');
    await release.ask(card);
    await server.request('GET', `${card.path}/pin`, {
      as: card.signer,
      headers: { 'x-forwarded-for': '192.0.2.7' },
    });
    expect(await release.requests(`pivtoken=${card.guid}`)).toMatchObject([{ address: '192.0.2.7' }]);
  });

  it('shows a card only its own', async () => {
    const [card, other] = [await release.cardUnder('approval'), await release.cardUnder('approval')];
    const [own, foreign] = [await release.ask(card), await release.ask(other)];
    const get = (path, as = card.signer) => server.request('GET', path, { as });
    for (const as of [card.signer, { ...card.signer, keyId: card.guid }])
      expect((await get('/requests?state=pending', as)).body).toMatchObject([{ id: own }]);
    for (const path of [
      `/requests/${foreign}`,
      `/requests?pivtoken=${other.guid}`,
      `/requests/${randomUUID()}`,
    ])
      expect((await get(path)).status).toBe(401);
    expect((await get('/requests', { ...card.signer, keyId: other.signer.keyId })).status).toBe(401);
  });

  it('lets requests and unused approvals expire', async () => {
    const card = await release.cardUnder('approval');
    const idsIn = async (state) =>
      (await release.requests(`pivtoken=${card.guid}&state=${state}`)).map(({ id }) => id);
    const approved = await release.ask(card);
    await release.decide(approved, 'ACCEPTED');
    server.clock.advance(10 * MINUTE);
    const ignored = await release.ask(card);
    server.clock.advance(60 * MINUTE);
    expect([await idsIn('EXPIRED'), await idsIn('PENDING')]).toEqual([[approved, ignored], []]);
    expect((await release.decide(ignored, 'ACCEPTED')).status).toBe(409);
    await server.runJobs('prune-requests');
    expect(await server.audit(`subject=${card.guid}&action=request.expire`)).toHaveLength(2);
    server.clock.advance(16 * 1440 * MINUTE);
    await server.runJobs('prune-requests');
    expect(await idsIn('EXPIRED')).toEqual([]);
  });

  it('takes no new request for a time that doubles with each denial, even from a new card on the node', async () => {
    const card = await release.cardUnder('approval');
    let id = await release.ask(card);
    await release.decide(id, 'ACCEPTED');
    for (const minutes of [15, 30]) {
      await release.decide(id, 'DENIED');
      server.clock.advance((minutes - 2) * MINUTE);
      const { body, headers } = await release.pin(card, second);
      expect([body.code, headers.location]).toEqual(['RequestDenied', `/requests/${id}`]);
      expect(Number(headers['retry-after'])).toBeLessThanOrEqual(120);
      expect((await release.decide(id, 'ACCEPTED')).status).toBe(409);
      server.clock.advance(2 * MINUTE);
      id = await release.ask(card);
      expect(await release.stateOf(id)).toBe('PENDING');
    }
    await release.decide(id, 'DENIED');
    await server.ok('DELETE', card.path, { as: card.signer });
    const next = await server.register(softwareCard({ cn_uuid: card.cn_uuid }));
    expect((await release.pin(next)).body.code).toBe('RequestDenied');
    await release.setPolicy(next, 'approval');
    expect((await release.pin(next)).body.code).toBe('ApprovalRequired');
  });

  it('decides many at once, and none if one is unknown', async () => {
    const ids = [];
    while (ids.length < 3) ids.push(await release.ask(await release.cardUnder('approval')));
    const approve = (chosen) => server.asOperator('PATCH', '/requests', { ids: chosen, state: 'ACCEPTED' });
    expect((await approve([...ids, randomUUID()])).status).toBe(404);
    expect(await release.stateOf(ids[0])).toBe('PENDING');
    await release.decide(ids[1], 'DENIED');
    expect((await approve(ids)).body.map(({ state }) => state)).toEqual(['ACCEPTED', 'DENIED', 'ACCEPTED']);
  });
});

onEachEngine('the webhook', (engine) => {
  it('announces a request and a locked card once each, signed and without secrets', async () => {
    const { deliveries, settings } = await startListener(204);
    const server = await startReadyServer({ engine, settings });
    const release = releaseOf(server);
    const card = await release.cardUnder('approval');
    const [id] = [await release.ask(card), await release.ask(card)];
    await until(() => deliveries.length > 0);
    await release.setPolicy(card, 'locked');
    for (let attempt = 0; attempt < 3; attempt++) await release.pin(card);
    await until(async () => (await queued(server)).length === 0);
    const node = { pivtoken: card.guid, cn_uuid: card.cn_uuid, address: '127.0.0.1' };
    expect(deliveries.map(({ event }) => event)).toMatchObject([
      { event: 'request.pending', request: { id, ...node } },
      { event: 'card.locked-out', attempt: { route: 'GetTokenPin', ...node } },
    ]);
    for (const { headers, body, event } of deliveries) {
      const mac = createHmac('sha256', SECRET).update(`${event.id}.${headers['webhook-timestamp']}.${body}`);
      expect(headers).toMatchObject({
        'webhook-id': event.id,
        'webhook-signature': `v1,${mac.digest('base64')}`,
      });
      expect(Math.abs(headers['webhook-timestamp'] - Date.now() / 1000)).toBeLessThan(300);
      for (const secret of [card.pin, card.token.token, SECRET]) expect(body).not.toContain(secret);
    }
  });

  it('holds up no request, and is retried by another server until it is taken', async () => {
    const listener = await startListener(undefined);
    const { deliveries, settings } = listener;
    const first = await startReadyServer({ engine, settings });
    await releaseOf(first).ask(await releaseOf(first).cardUnder('approval'));
    await until(() => deliveries.length === 1);
    expect((await releaseOf(first).pin(await first.register())).status).toBe(200);
    await first.stop();

    listener.status = 302;
    const second = await startTestServer({ folder: first.folder, settings });
    await until(() => deliveries.length >= 2);
    listener.status = 200;
    await until(async () => (second.clock.advance(1000), (await queued(second)).length === 0));
    expect(deliveries.length).toBeGreaterThanOrEqual(3);
    expect(new Set(deliveries.map(({ body }) => body)).size).toBe(1);
  });

  it('backs off, drops the oldest from a full queue, and gives up after a day', async () => {
    const { settings } = await startListener(500);
    const server = await startTestServer({ engine, settings });
    const { services } = server;
    const now = server.clock.now();
    const row = (ordinal, due) => ({ id: `${ordinal}`, ordinal, body: '{}', created: now, due, attempts: 8 });
    await services.ledger.change(SERVER, async (change) => {
      await change.db
        .insertInto('announcements')
        .values([row(1, now), row(10_000, now)])
        .execute();
      await announce(services, change, 'request.pending', {});
    });
    await until(async () => (await queued(server)).find(({ id }) => id === '10000').due >= now + 256_000);
    server.clock.advance(1441 * MINUTE);
    await until(async () => (await queued(server)).length === 0);
    expect((await server.audit('action=webhook.drop')).map(({ detail }) => detail.why)).toEqual([
      'the queue is full',
      ...Array(2).fill('a day of attempts failed'),
    ]);
    const unsigned = startTestServer({
      folder: server.folder,
      settings: { webhookUrl: settings.webhookUrl },
    });
    await expect(unsigned).rejects.toThrow('KBMAPI_WEBHOOK_SECRET_FILE');
  });
});
