import { expect, it } from 'vitest';
import { systemClock } from '../../../../src/common/clock.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { pollingNode, startFleet, TIMEOUT_MS } from '../../../support/rotation.js';
import { startTestServer } from '../../../support/server.js';

const isStaging = async (node) => (await node.desired()).staged !== undefined;

onEachEngine('transitions', (engine) => {
  it('let in no more nodes than the concurrency, across servers', async () => {
    const { server, nodes, second, begin, progress } = await startFleet(8, { engine });
    const other = await startTestServer({ folder: server.folder });
    await begin('stage', second, { concurrency: 3 });
    const racers = nodes.map((node, index) => (index % 2 ? pollingNode(other, node) : node));
    expect((await Promise.all(racers.map(isStaging))).filter(Boolean)).toHaveLength(3);
    expect(await progress(second)).toMatchObject({ working: 3, waiting: 5, done: 0, total: 8 });
    await begin('stage', second, { concurrency: 5 });
    expect((await Promise.all(racers.map(isStaging))).filter(Boolean)).toHaveLength(5);
  });

  it('pass a place from node to node with no timer running', async () => {
    const sleep = (_milliseconds, signal) =>
      new Promise((_resolve, reject) => {
        if (signal.aborted) reject(new Error('aborted'));
        signal.addEventListener('abort', () => reject(new Error('aborted')));
      });
    const clock = { now: Date.now, sleep };
    const { server, nodes, second, begin, stateOf } = await startFleet(5, { engine, clock });
    const rounds = nodes.map(async (node) => node.report(await node.poll(await node.sync())));
    await until(async () => (await server.audit('action=token.release')).length === 10, 'first rounds');
    await begin('stage', second, { concurrency: 1 });
    await Promise.all(rounds);
    expect(await stateOf(second)).toBe('staged');
  });

  it('count no failed node as done, and make it wait for a place before it tries again', async () => {
    const { nodes, second, begin, progress, stateOf } = await startFleet(2, { engine });
    const [failing, healthy] = nodes;
    await begin('stage', second, { concurrency: 1 });
    const attempt = await failing.desired();
    await failing.fail(attempt);
    const state = await healthy.desired();
    expect((await failing.ask()).status).toBe(503);
    await healthy.report(state);
    expect(await progress(second)).toMatchObject({ state: 'stalled', done: 1, failed: 1 });
    expect(await stateOf(second)).toBe('staging');
    // Listening is not trying again.
    expect((await failing.desired(`version=${attempt.version}`)).version).toBe(attempt.version);
    expect((await failing.sync()).staged.token).toBe(attempt.staged.token);
    expect(await stateOf(second)).toBe('staged');
  });

  it('keep a freed place for nodes that have had none, but not for long', async () => {
    let now = Date.now();
    // The clock stands still, so that a slow machine cannot use up the five seconds.
    const clock = {
      now: () => now,
      sleep: (milliseconds, signal) => systemClock.sleep(Math.min(milliseconds, 500), signal),
    };
    const { server, nodes, second, begin, progress } = await startFleet(3, { engine, clock });
    const [failing, healthy] = nodes;
    await begin('stage', second, { concurrency: 1 });
    await failing.fail(await failing.desired());
    const retry = failing.desired('version=none&wait=600');
    await until(() => server.services.pollers.size === 1, 'the failed node to wait');
    expect((await healthy.sync()).staged).toBeDefined();
    expect(await progress(second)).toMatchObject({ done: 1, failed: 1, working: 0, waiting: 1 });
    now += 5000;
    await failing.report(await retry);
    expect(await progress(second)).toMatchObject({ done: 2, waiting: 1 });
  });

  it("give a silent node's place away, and tell it nothing until it has another", async () => {
    const { nodes, second, begin, progress, timePasses } = await startFleet(2, { engine });
    const [silent, next] = nodes;
    await begin('stage', second, { concurrency: 1 });
    await silent.desired();
    await timePasses(TIMEOUT_MS / 2);
    expect(await isStaging(next)).toBe(false);
    await timePasses(TIMEOUT_MS / 2 + 1000);
    expect(await progress(second)).toMatchObject({ state: 'running', silent: 1, waiting: 1 });
    const state = await next.desired();
    expect((await silent.ask()).status).toBe(503);
    await next.report(state);
    await silent.sync();
    expect(await progress(second)).toMatchObject({ state: 'finished', done: 2 });
  });

  it('let no node keep its place by starting over for ever', async () => {
    const { server, nodes, second, begin, progress, timePasses } = await startFleet(2, { engine });
    await begin('stage', second, { concurrency: 1 });
    for (let round = 0; round < 2; round++) {
      expect(await isStaging(nodes[0])).toBe(true);
      await timePasses(TIMEOUT_MS * 0.6);
    }
    expect(await progress(second)).toMatchObject({ working: 1 });
    const next = nodes[1].poll(await nodes[1].desired());
    await until(() => server.services.pollers.size === 1, 'the next node to wait');
    await server.runJobs('wake-pollers');
    expect((await nodes[0].ask()).status).toBe(503);
    expect((await next).staged).toBeDefined();
  });

  it('stall on nodes that are off, go on with force, and let them catch up one at a time', async () => {
    const { nodes, first, second, act, begin, add, progress, stateOf, timePasses } = await startFleet(3, {
      engine,
    });
    const [online, ...offline] = nodes;
    await begin('stage', second);
    await online.sync();
    await timePasses();
    expect(await progress(second)).toMatchObject({ state: 'stalled', done: 1, silent: 2 });
    expect((await act('stage', second)).status).toBe(200);
    expect(await progress(second)).toMatchObject({ state: 'running', waiting: 2 });
    expect((await act('activate', second)).body.message).toContain('still staging');

    await begin('activate', second, { force: true, concurrency: 1 });
    await online.sync();
    await timePasses();
    expect(await progress(second)).toMatchObject({ state: 'finished', done: 1, silent: 2 });
    expect([await stateOf(first), await stateOf(second)]).toEqual(['expired', 'active']);
    expect(await offline[0].tokens()).toEqual({ [offline[0].token.uuid]: 'activated' });
    expect((await act('stage', await add(3))).body.message).toContain('2 nodes');

    const state = await offline[0].desired();
    expect((await offline[1].sync()).active.recovery_configuration).toBe(first);
    await offline[0].report(state);
    expect((await offline[1].sync()).active.recovery_configuration).toBe(second);
    expect(await progress(second)).toMatchObject({ done: 3, silent: 0 });
  });

  it('keep the place of a node that is still at work for the transition before', async () => {
    const { nodes, second, begin, progress } = await startFleet(2, { engine });
    await begin('stage', second);
    const state = await nodes[0].desired();
    await begin('activate', second, { force: true, concurrency: 1 });
    expect((await nodes[1].desired()).active.uuid).toBe(nodes[1].token.uuid);
    await nodes[0].report(state);
    expect(await progress(second)).toMatchObject({ waiting: 2, working: 0, done: 0 });
    expect((await nodes[0].desired()).active.uuid).toBe(state.staged.uuid);
  });

  it('stop at a cancel, and can then be undone', async () => {
    const { nodes, first, second, act, begin, complete, show } = await startFleet(2, { engine });
    await complete('stage', second);
    await begin('activate', second);
    await nodes[0].sync();
    await begin('cancel', second);
    expect((await act('cancel', second)).status).toBe(409);
    expect((await nodes[1].sync()).active.recovery_configuration).toBe(first);
    expect(await show(second)).toMatchObject({ state: 'staged', staged_tokens: 1, activated_tokens: 1 });
    await complete('deactivate', second);
    expect(await show(second)).toMatchObject({ state: 'staged', staged_tokens: 2, activated_tokens: 0 });
  });

  it('leave no node on former holders when the transition that took it over is cancelled', async () => {
    const { nodes, second, add, begin, timePasses } = await startFleet(1, { engine });
    await begin('stage', second);
    await begin('activate', second, { force: true });
    await timePasses();
    const third = await add(3, { stage: true, force: true });
    await begin('cancel', third);
    const { active, staged } = await nodes[0].desired();
    expect([active.recovery_configuration, staged]).toEqual([second, undefined]);
  });

  it('try a configuration on one node without changing its state', async () => {
    const { nodes, first, second, act, begin, show } = await startFleet(2, { engine });
    const [canary, other] = nodes;
    const { guid: pivtoken, cn_uuid } = canary;
    expect((await act('activate', second, { pivtoken })).status).toBe(409);
    expect((await act('stage', second, { pivtoken, cn_uuid: other.cn_uuid })).status).toBe(409);
    expect((await act('stage', second, { pivtoken: '0'.repeat(32) })).status).toBe(404);
    for (const [action, body, state] of [
      ['stage', { pivtoken }, 'staged'],
      ['activate', { cn_uuid }, 'active'],
      ['deactivate', { cn_uuid }, 'staged'],
      ['unstage', { pivtoken }, undefined],
      ['activate', { pivtoken, force: true }, 'active'],
    ]) {
      const waiting = canary.poll(await canary.desired());
      await begin(action, second, body);
      expect(await isStaging(other)).toBe(false);
      await canary.report(await waiting);
      expect(await show(second)).toMatchObject({
        state: 'created',
        nodes: state ? [{ pivtoken, cn_uuid, state }] : [],
        transition: { name: action, pivtoken, state: 'finished', total: 1 },
      });
    }
    await begin('stage', second);
    expect((await act('stage', second, { pivtoken: other.guid })).body.message).toContain('yet to finish');
    await other.sync();
    expect((await canary.desired()).active.recovery_configuration).toBe(second);
    expect([(await show(second)).state, (await show(first)).activated_tokens]).toEqual(['staged', 1]);
  });

  it('account for nodes that are enrolled, replaced, deleted and restored meanwhile', async () => {
    const { server, nodes, second, enrol, begin, progress } = await startFleet(3, { engine });
    const [lost, deleted, slow] = nodes;
    await begin('stage', second, { concurrency: 1 });
    await lost.sync();
    await deleted.desired();

    // New cards are sealing their disks anyway, and need no place.
    const [enrolled, successor] = [await enrol(), await lost.replace(lost.token)];
    expect(await progress(second)).toMatchObject({ total: 4, done: 0, working: 1 });
    for (const node of [enrolled, successor]) expect((await node.sync()).staged).toBeDefined();

    await server.asOperator('DELETE', deleted.path);
    expect(await progress(second)).toMatchObject({ total: 3, done: 2, working: 0 });
    const state = await slow.desired();
    await server.asOperator('POST', `${deleted.path}/restore`, {});
    expect((await deleted.ask()).status).toBe(503);
    await slow.report(state);
    expect(await progress(second)).toMatchObject({ state: 'running', total: 4, done: 3 });
    await server.asOperator('DELETE', deleted.path);
    expect(await progress(second)).toMatchObject({ state: 'finished', total: 3, done: 3 });
  });

  it('seal new cards to the holders that are being activated', async () => {
    const { nodes, second, enrol, begin, complete, progress } = await startFleet(1, { engine });
    await complete('stage', second);
    await begin('activate', second);
    const [enrolled, successor] = [await enrol(), await nodes[0].replace(nodes[0].token)];
    for (const { token } of [enrolled, successor]) expect(token.recovery_configuration).toBe(second);
    expect(await progress(second)).toMatchObject({ state: 'running', total: 2, done: 1 });
    await successor.sync();
    expect(await progress(second)).toMatchObject({ state: 'finished' });
  });

  it('are taken over by another server when the lease runs out', async () => {
    const { server, nodes, second, begin } = await startFleet(1, { engine });
    await begin('stage', second);
    await nodes[0].desired();
    await server.runJobs('drive-transitions');
    await server.stop();
    const other = await startTestServer({ folder: server.folder });
    other.clock.advance(TIMEOUT_MS + 1000);
    await other.runJobs('drive-transitions');
    expect((await other.audit()).map(({ action }) => action).slice(-3)).toEqual([
      'lease.take',
      'node.silent',
      'transition.stall',
    ]);
  });

  it('can be watched to their end', async () => {
    const { nodes, second, begin, watch } = await startFleet(2, { engine });
    expect((await watch(second)).status).toBe(404);
    await begin('stage', second);
    const { events, closed } = await watch(second, 'transition=stage');
    expect(events[0]).toMatchObject({ event: 'PROGRESS', transition: { total: 2, waiting: 2 } });
    for (const node of nodes) await node.sync();
    expect((await closed).at(-1)).toMatchObject({ event: 'END', ok: true, lagging: [] });
    const done = events.filter(({ event, state }) => event === 'NODE' && state === 'done');
    expect(done.map(({ cn_uuid }) => cn_uuid)).toEqual(nodes.map(({ cn_uuid }) => cn_uuid));

    await begin('activate', second);
    expect(await (await watch(second, 'transition=stage')).closed).toMatchObject([
      { event: 'END', ok: true },
    ]);
  });

  it("show a node's error to none but an operator", async () => {
    const { server, nodes, second, begin, watch } = await startFleet(1, { engine });
    await begin('stage', second);
    const streams = await Promise.all(
      [server.operator, null, nodes[0].signer].map((as) => watch(second, '', as)),
    );
    await nodes[0].fail(await nodes[0].desired(), '/dev/sda2 is full');
    const texts = await Promise.all(streams.map(async ({ closed }) => JSON.stringify(await closed)));
    expect(texts.map((text) => text.includes('/dev/sda2'))).toEqual([true, false, false]);
    for (const text of texts) expect(text).toContain('"state":"failed"');
  });

  it('end the watch with the nodes that lag, and cut it short when the server stops', async () => {
    const { server, nodes, second, begin, watch, timePasses } = await startFleet(2, { engine });
    await begin('stage', second);
    const { closed } = await watch(second);
    await nodes[1].fail(await nodes[1].desired(), 'no room in the header');
    await timePasses();
    expect((await closed).at(-1)).toMatchObject({
      event: 'END',
      ok: false,
      lagging: [
        { cn_uuid: nodes[1].cn_uuid, state: 'failed', error: 'no room in the header' },
        { cn_uuid: nodes[0].cn_uuid, state: 'silent' },
      ],
    });

    await begin('stage', second);
    const streams = await Promise.all(Array.from({ length: 33 }, () => watch(second)));
    expect(streams.filter(({ status }) => status === 503)).toHaveLength(1);
    await server.stop();
    for (const stream of streams)
      expect((await stream.closed).map(({ event }) => event)).not.toContain('END');
  });
});
