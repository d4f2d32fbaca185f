// Each rule that goes by a stored time, when that time or the present one comes from a wrong clock.
import { X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { DAY, deletedCard, HOUR, MINUTE, timed, TO_1970, YEAR } from '../../../support/clocks.js';
import { askFor, ENABLED, vouch } from '../../../support/node-certificates.js';
import { addOperator, authenticator, enrol, scriptToken } from '../../../support/operators.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { releaseOf } from '../../../support/release.js';
import { pollingNode, startFleet, TIMEOUT_MS } from '../../../support/rotation.js';
import { movableClock, startReadyServer, startTestServer } from '../../../support/server.js';
import { queued, startListener } from '../../../support/webhook.js';

/** Runs `work` while the clock is wrong by `offset`, and puts it right. */
async function under(server, offset, work) {
  await server.jump(offset);
  const result = await work();
  await server.jump(-offset);
  return result;
}

async function secondServer({ folder, services }, offset) {
  await services.timekeeper.beat();
  const clock = movableClock();
  clock.jump(offset);
  const server = timed(await startTestServer({ folder, clock }));
  await server.pass(0);
  await services.timekeeper.beat();
  return server;
}

onEachEngine('times from a wrong clock', (engine) => {
  const ready = async (settings = {}) => timed(await startReadyServer({ engine, settings }));

  it('leave no approval to be used when its time comes, and end none that was given before', async () => {
    const server = await ready();
    const release = releaseOf(server);
    const [before, during] = [await release.cardUnder('approval'), await release.cardUnder('approval')];
    await release.decide(await release.ask(before), 'ACCEPTED');
    await under(server, 20 * MINUTE, async () => release.decide(await release.ask(during), 'ACCEPTED'));
    expect((await release.requests('state=ACCEPTED')).map(({ pivtoken }) => pivtoken)).toEqual([before.guid]);
    expect((await release.pin(before)).body.pin).toBe(before.pin);
    await server.pass(21 * MINUTE);
    expect(await release.stateOf(await release.ask(during))).toBe('PENDING');
  });

  it('keep no denial from being pruned', async () => {
    const server = await ready();
    const release = releaseOf(server);
    const card = await release.cardUnder('approval');
    await under(server, YEAR, async () => release.decide(await release.ask(card), 'DENIED'));
    await server.pass(14 * DAY);
    expect(await release.requests()).toHaveLength(1);
    await server.pass(2 * DAY);
    expect(await release.requests()).toEqual([]);
  });

  it("erase no operator's token, and keep no offer of an authenticator open", async () => {
    const server = await ready();
    const owner = await addOperator(server, 'viewer');
    const { signer } = await scriptToken(server, owner, { lifetime: 3600 });
    const offer = await under(server, YEAR, async () => {
      await scriptToken(server, owner);
      return server.ok('POST', '/operator/totp', { as: owner.signer });
    });
    expect((await server.request('GET', '/audit', { as: signer })).status).toBe(200);
    const tokens = await server.ok('GET', '/operator-tokens', { as: owner.signer });
    expect(tokens.map(({ expired }) => expired).sort()).toEqual([false, true]);
    const body = { code: authenticator(server, offer.secret).next() };
    expect((await server.request('PUT', '/operator/totp', { as: owner.signer, body })).status).toBe(409);
  });

  it('let nobody guess codes by going from one server to the other, nor use an old code', async () => {
    const right = await ready();
    const approver = await addOperator(right, 'approver');
    const app = await enrol(right, approver);
    const behind = await secondServer(right, -20 * MINUTE);
    const give = async (to, code) =>
      (await to.request('GET', '/requests', { as: approver.signer, code })).body.reason;
    expect(await give(behind, authenticator(behind, app.base32).near(0))).toBe('CodeUsed');
    const reasons = [];
    for (let round = 0; round < 6; round++)
      for (const to of [behind, right]) reasons.push(await give(to, authenticator(to, app.base32).wrong()));
    expect(reasons).toEqual([...Array(6).fill('CodeWrong'), ...Array(6).fill('CodeDelayed')]);
  });

  it('put off no renewal of a recovery token, and cause none', async () => {
    const server = await ready();
    const before = pollingNode(server, await server.register());
    const renewed = async (node) => (await node.desired('renew=true')).active.uuid !== node.token.uuid;
    const during = await under(server, YEAR, async () => {
      expect(await renewed(before)).toBe(false);
      return pollingNode(server, await server.register());
    });
    expect([await renewed(before), await renewed(during)]).toEqual([false, true]);
  });

  it('force no transition to its end, and leave its time limits working', async () => {
    const { nodes, second, begin, progress, ...fleet } = await startFleet(2, { engine });
    const server = timed(fleet.server);
    await begin('stage', second, { force: true });
    await server.jump(YEAR);
    await server.pass(MINUTE);
    await nodes[0].desired();
    await server.jump(-YEAR);
    await server.pass(TIMEOUT_MS - MINUTE);
    expect(await progress(second)).toMatchObject({ state: 'running', working: 1, waiting: 1 });
    await server.pass(2 * MINUTE);
    await server.pass(TIMEOUT_MS + 1000);
    expect(await progress(second)).toMatchObject({ state: 'finished', silent: 2 });
  });

  it('pass no lease to and fro between two servers', async () => {
    const { server, second, begin, progress } = await startFleet(1, { engine });
    await begin('stage', second);
    const wrong = await secondServer(server, YEAR);
    for (const each of [server, wrong, server, wrong]) await each.runJobs('drive-transitions');
    expect(await server.audit('action=lease.take')).toEqual([]);
    expect(await progress(second)).toMatchObject({ state: 'running' });
  });

  it('neither lose an announcement nor put it off', async () => {
    const listener = await startListener(500);
    const server = await ready(listener.settings);
    const release = releaseOf(server);
    await release.ask(await release.cardUnder('approval'));
    await until(() => listener.deliveries.length > 0);
    await under(server, YEAR, async () => {
      await server.pass(MINUTE);
      const isPutOff = ({ due }) => Math.abs(due - server.clock.now()) < 20_000;
      await until(async () => (await queued(server)).some(isPutOff));
      listener.status = 204;
    });
    await until(async () => (await queued(server)).length === 0);
    expect(await server.audit('action=webhook.drop')).toEqual([]);
  });

  it("make no CA that has expired, use up no card's certificates, and let no card in", async () => {
    const server = await ready(ENABLED);
    const [free, guarded] = [
      await vouch(server, await server.register()),
      await releaseOf(server).cardUnder('approval'),
    ];
    const { body } = await under(server, TO_1970, () => askFor(server, free));
    expect(Date.parse(new X509Certificate(body.chain[0]).validTo)).toBeGreaterThan(Date.UTC(2075, 0));
    await under(server, 2 * HOUR, async () => {
      for (let count = 0; count < 30; count++) await askFor(server, free);
      expect((await askFor(server, free)).status).toBe(429);
      await vouch(server, guarded);
    });
    expect([(await askFor(server, free)).status < 300, (await askFor(server, guarded)).status]).toEqual([
      true,
      403,
    ]);
    await server.pass(2 * HOUR + MINUTE);
    expect((await askFor(server, guarded)).status).toBe(403);
  });

  it('leave a way to choose a history entry that ends before it begins', async () => {
    const server = await ready();
    const card = await deletedCard(server);
    const restore = (body) => server.asOperator('POST', `${card.path}/restore`, body);
    await under(server, YEAR, () => restore({}));
    await server.ok('DELETE', card.path, { as: server.operator });
    const after = (time) => ({ timestamp: new Date(Date.now() + time).toISOString() });
    expect([(await restore(after(2 * YEAR))).status, (await restore(after(DAY))).status < 300]).toEqual([
      404,
      true,
    ]);
  });
});
