// The real server under libfaketime. test/server/domain/time/ has the cases that take days.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { openStore } from '../../src/server/store/open.js';
import {
  DAY,
  deletedCard,
  history,
  MINUTE,
  REPLAYED,
  spendSignature,
  TO_1970,
  YEAR,
} from '../support/clocks.js';
import { fakeClock } from '../support/faketime.js';
import { describeNeeding } from '../support/needs.js';
import { addOperator, enrol, scriptToken } from '../support/operators.js';
import { succeed, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { operatorOf, pollingNode } from '../support/rotation.js';
import { startServerProcess } from '../support/server.js';

const held = (server) => server.metric('kbmapi_pruning_held');
const jumps = (server) => server.audit('action=clock.jump');

/** Every job runs at the start, and a stop waits for them. So this is also how a test makes a server prune. */
async function restart(server, offset, options = {}) {
  await server.stop();
  const next = await startServerProcess({ folder: server.folder, clock: fakeClock({ offset }), ...options });
  // Writes are served in turn, and no job takes more than these.
  for (let turn = 0; turn < 8; turn++) await next.audit('limit=1');
  return next;
}

async function leasesOf({ dir }) {
  const store = await openStore(join(dir, 'kbmapi.db'));
  return store.reader
    .selectFrom('leases')
    .selectAll()
    .execute()
    .finally(() => store.close());
}

async function serverWithRecords(options = {}) {
  const server = await startServerProcess({ clock: fakeClock(), ...options });
  await server.addConfiguration();
  const [card, gone] = [await server.register(), await deletedCard(server)];
  return { server, card, gone, replay: await spendSignature(server, card) };
}

describeNeeding(['faketime'], 'a server whose clock is wrong', () => {
  it('loses nothing by starting 20 minutes, 16 days or a year ahead, or in 1970, and says so', async () => {
    const { server, card, gone, replay } = await serverWithRecords();
    const [records, deleted] = [await server.audit(), [gone.guid]];
    const offsets = [20 * MINUTE, 16 * DAY, YEAR, TO_1970];
    let wrong = server;
    for (const offset of offsets) {
      wrong = await restart(wrong, offset);
      deleted.push((await deletedCard(wrong)).guid);
      expect([(await releaseOf(wrong).pin(card)).body.pin, await held(wrong)]).toEqual([card.pin, 1]);
      await wrong.process.waitFor(/"level":"warn".*pruning is held/);
    }

    const right = await restart(wrong, 0);
    expect(await replay(right)).toMatchObject(REPLAYED);
    expect([await history(right), await held(right)]).toEqual([deleted, 0]);
    await right.ok('POST', `${gone.path}/restore`, { as: right.operator });
    expect((await releaseOf(right).pin(gone)).body.pin).toBe(gone.pin);
    expect((await right.audit()).slice(0, records.length)).toEqual(records);
    expect(await right.ok('GET', '/audit/verify', { as: right.operator })).toMatchObject({ ok: true });
    const sizes = (await jumps(right)).map(
      ({ detail }, index) => (detail.ahead_seconds * 1000) / offsets[index],
    );
    expect(sizes.map(Math.round)).toEqual([1, 1, 1, 1]);
  });

  it('notices a jump while it runs, and what it granted meanwhile does not last', async () => {
    const { server, card, gone } = await serverWithRecords();
    const release = releaseOf(server);
    const [approved, denied] = [await release.cardUnder('approval'), await release.cardUnder('approval')];
    const approver = await addOperator(server, 'approver');
    const app = await enrol(server, approver);
    const operator = operatorOf(server);
    expect([await held(server), await jumps(server)]).toEqual([0, []]);

    server.clock.set(YEAR);
    expect(await history(server)).toEqual([gone.guid]);
    await server.process.waitFor(/pruning is held/);
    await release.decide(await release.ask(approved), 'ACCEPTED');
    await release.decide(await release.ask(denied), 'DENIED');
    const token = await scriptToken(server, { signer: server.operator, role: 'viewer' });
    const withCode = (code) => server.request('GET', '/requests', { as: approver.signer, code });
    const next = await operator.add(2);
    expect((await withCode(app.near(0))).status).toBe(200);
    expect((await withCode(app.wrong())).body.reason).toBe('CodeWrong');
    expect((await server.request('GET', '/audit', { as: token.signer })).status).toBe(200);

    server.clock.set(0);
    await server.process.waitFor(/pruning has resumed/);
    for (const each of [approved, denied])
      expect(await release.stateOf(await release.ask(each))).toBe('PENDING');
    const code = app.near(1);
    expect([(await withCode(code)).status, (await withCode(code)).body.reason]).toEqual([200, 'CodeUsed']);
    expect((await server.request('GET', '/audit', { as: token.signer })).status).toBe(401);
    await operator.begin('stage', next);
    expect(await operator.progress(next)).toMatchObject({ state: 'running' });
    expect((await release.pin(card)).body.pin).toBe(card.pin);
  });

  it('ends long polls on time when it is put back', async () => {
    const { server, card } = await serverWithRecords();
    const release = releaseOf(server);
    const [node, waiting] = [pollingNode(server, card), await release.cardUnder('approval')];
    const [{ version }, id] = [await node.sync(), await release.ask(waiting)];
    const polls = [
      node.ask(`version=${version}&wait=2`),
      server.request('GET', `/requests/${id}?wait=2`, { as: waiting.signer }),
    ];
    // If this is too short for them to arrive, they are refused as stale, and have ended all the same.
    await sleep(500);
    server.clock.set(-20 * DAY);
    for (const { status } of await Promise.all(polls)) expect([200, 401]).toContain(status);
  });

  it('takes over a lease that was written a year ahead, and times the transition out', async () => {
    const env = { KBMAPI_TRANSITION_TIMEOUT: '1s' };
    const { server } = await serverWithRecords({ clock: fakeClock({ offset: YEAR }) });
    const next = await operatorOf(server).add(2);
    await operatorOf(server).begin('stage', next);
    await until(async () => (await leasesOf(server)).length > 0, 'the lease');
    await server.stop();
    const clock = fakeClock({ monotonic: true });
    const right = await startServerProcess({ folder: server.folder, clock, env });
    await clock.pass(MINUTE, right);
    await until(async () => (await operatorOf(right).progress(next)).state === 'stalled');
    expect(await operatorOf(right).progress(next)).toMatchObject({ silent: 1, done: 0 });
  });

  it('prunes again by itself after a month off with a restore, and then by the time that it lives through', async () => {
    const { server, gone } = await serverWithRecords();
    await succeed('kbmapi', ['backup', '--dir', server.dir, `${server.dir}/backup`]);
    await server.stop();
    const clock = fakeClock({ offset: 30 * DAY, monotonic: true });
    const restore = ['restore', '--dir', server.dir, '--yes', `${server.dir}/backup`];
    await succeed('kbmapi', restore, { env: clock.env });
    const env = { KBMAPI_HISTORY_DURATION: '30m', KBMAPI_AUDIT_DURATION: '30m' };
    const later = await startServerProcess({ folder: server.folder, clock, env });
    await later.process.waitFor(/pruning is held/);
    expect([await held(later), await history(later)]).toEqual([1, [gone.guid]]);
    await clock.pass(75 * MINUTE, later);
    await until(async () => (await later.audit('action=history.prune')).length > 0);
    expect(await held(later)).toBe(0);
    expect(await later.audit('action=card.delete')).toEqual([]);
    expect(await later.audit('action=clock.settle')).toMatchObject([{ detail: { accepted: true } }]);
  });

  it('does not take a leap of the monotonic clock for time that has passed', async () => {
    const { server, gone } = await serverWithRecords({ clock: fakeClock({ monotonic: true }) });
    server.clock.set(YEAR);
    await server.request('GET', '/health', { agent: false });
    await server.process.waitFor(/pruning is held/);
    expect(await history(await restart(server, 0))).toEqual([gone.guid]);
  });
});

describeNeeding(['faketime', 'postgres'], 'one of two servers whose clock is wrong', () => {
  it('is held alone, and neither erases what the other needs', async () => {
    const { server, card, gone, replay } = await serverWithRecords({ engine: 'postgres' });
    const wrong = await startServerProcess({ folder: server.folder, clock: fakeClock({ offset: TO_1970 }) });
    await wrong.process.waitFor(/pruning is held/);
    const [replayWrong, late] = [await spendSignature(wrong, card), await deletedCard(wrong)];
    const right = await restart(server, 0);
    expect([await replay(right), await replayWrong(wrong)]).toMatchObject([REPLAYED, REPLAYED]);
    for (const each of [right, wrong]) expect(await history(each)).toEqual([gone.guid, late.guid]);
    expect([await held(right), await held(wrong)]).toEqual([0, 1]);
  });
});
