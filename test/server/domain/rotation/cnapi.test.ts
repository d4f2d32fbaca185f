import { randomUUID } from 'node:crypto';
import { HttpResponse, http, passthrough } from 'msw';
import { setupServer } from 'msw/node';
import { afterAll, afterEach, beforeAll, expect, it } from 'vitest';
import { dearmor } from '../../../../src/ebox/armor.js';
import { configurationIds, recoveryTokenUuid } from '../../../../src/protocol/identifiers.js';
import { templateText } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { releaseOf } from '../../../support/release.js';
import { WAYS_BACK } from '../../../support/restore.js';
import { operatorOf, startFleet } from '../../../support/rotation.js';
import { startTestServer } from '../../../support/server.js';

const CNAPI = 'http://cnapi.test';
const settings = { cnapiUrl: CNAPI, trustedNetworks: '127.0.0.1', listen: 'http://127.0.0.1:0' };
const [FIRST, SECOND] = [1, 2].map((seed) => configurationIds(dearmor(templateText(seed))).tritonUuid);

const network = setupServer(http.all(/^http:\/\/127\.0\.0\.1:/, passthrough));
beforeAll(() => network.listen({ onUnhandledRequest: 'error' }));
afterEach(() => network.resetHandlers());
afterAll(() => network.close());

/** Returns the tasks as they are submitted. Each runs until its `end` is called, or ends at once with `outcome`. */
function mockCnapi(outcome = undefined) {
  const tasks = [];
  network.use(
    http.post(`${CNAPI}/servers/:node/recovery-config`, async ({ params, request }) => {
      const task = { ...(await request.json()), id: randomUUID(), node: params.node, waits: 0 };
      task.ended = new Promise((resolve) => (task.end = resolve));
      if (outcome) task.end(outcome(task));
      tasks.push(task);
      return HttpResponse.json({ id: task.id });
    }),
    http.get(`${CNAPI}/tasks/:id/wait`, async ({ params }) => {
      const task = tasks.find(({ id }) => id === params.id);
      task.waits++;
      return HttpResponse.json({ id: task.id, ...(await task.ended) });
    }),
  );
  return tasks;
}

const COMPLETE = { status: 'complete' };

const reach = ({ progress, second }, state) =>
  until(async () => (await progress(second)).state === state, `the transition to be ${state}`);

onEachEngine('CNAPI', (engine) => {
  it('is given no token for a locked node', async () => {
    const tasks = mockCnapi(() => COMPLETE);
    const fleet = await startFleet(2, { engine, settings });
    await releaseOf(fleet.server).setPolicy(fleet.nodes[0], 'locked');
    await fleet.begin('stage', fleet.second);
    await reach(fleet, 'stalled');
    expect(tasks.map(({ node }) => node)).toEqual([fleet.nodes[1].cn_uuid]);
  });

  it('is given no task from before a restore, and a new token once the order is repeated', async () => {
    const tasks = mockCnapi();
    const fleet = await startFleet(1, { engine, settings });
    const { server, second, begin } = fleet;
    await begin('stage', second);
    (await until(() => tasks[0], 'the staging')).end(COMPLETE);
    await reach(fleet, 'finished');
    await begin('activate', second);
    await until(() => tasks[1]?.waits, 'the activation');
    const goBack = await WAYS_BACK['kbmapi restore'](server);
    await server.stop();
    await goBack();

    const later = mockCnapi(() => COMPLETE);
    const restarted = await startTestServer({ folder: server.folder, settings, clock: server.clock });
    const operator = { ...operatorOf(restarted), second };
    restarted.clock.advance(11_000);
    await reach(operator, 'stalled');
    expect(later).toEqual([]);
    await operator.begin('activate', second);
    await reach(operator, 'finished');
    expect(later.map(({ action }) => action)).toEqual(['stage', 'activate']);
    expect(later[1].token).not.toBe(tasks[1].token);
    expect(await restarted.ok('GET', '/nodes-ahead', { as: server.operator })).toEqual([]);
  });

  it('is given tasks a few at a time, for the nodes that do not poll', async () => {
    const tasks = mockCnapi();
    const fleet = await startFleet(4, { engine, settings });
    const [polling, ...others] = fleet.nodes;
    await polling.sync('renew=true');
    await others[0].desired();
    await fleet.begin('stage', fleet.second, { concurrency: 2 });
    await until(() => tasks.length === 2, 'two tasks');
    await fleet.server.runJobs('drive-transitions');
    expect((await polling.desired()).staged).toBeUndefined();
    expect(await fleet.progress(fleet.second)).toMatchObject({ working: 2, waiting: 2 });
    for (const index of [0, 1, 2]) (await until(() => tasks[index], 'the next task')).end(COMPLETE);
    await until(async () => (await polling.sync()).staged, 'a free place');
    await reach(fleet, 'finished');

    expect(tasks.map(({ node }) => node).sort()).toEqual(others.map(({ cn_uuid }) => cn_uuid).sort());
    const node = others.find(({ guid }) => guid === tasks[0].pivtoken);
    const template = templateText(2).replaceAll('\n', '');
    expect(tasks[0]).toMatchObject({ action: 'stage', recovery_uuid: SECOND, template });
    expect((await node.tokens())[recoveryTokenUuid(Buffer.from(tasks[0].token, 'base64'))]).toBe('staged');
    await node.replace({ pivtoken: node.guid, token: tasks[0].token });
  });

  it("finishes on cn-agent's report, which can be repeated", async () => {
    const tasks = mockCnapi();
    const fleet = await startFleet(1, { engine, settings });
    const [node] = fleet.nodes;
    const report = async (body) =>
      (await fleet.server.request('PUT', `${node.path}/recovery-tokens`, { body })).status;
    expect(await report({ zpool_recovery: { active: SECOND } })).toBe(409);
    for (const [action, zpool_recovery] of [
      ['stage', { active: FIRST, staged: SECOND }],
      ['activate', { active: SECOND }],
    ]) {
      await fleet.begin(action, SECOND);
      const task = await until(() => tasks.find((each) => each.action === action), action);
      const recovery_token = recoveryTokenUuid(Buffer.from(task.token, 'base64'));
      for (let round = 0; round < 2; round++)
        expect(await report({ zpool_recovery, recovery_token })).toBe(200);
      await reach(fleet, 'finished');
      task.end(COMPLETE);
    }
    expect(tasks[1].token).toBe(tasks[0].token);
    expect(Object.values(await node.tokens())).toEqual(['expired', 'activated']);
  });

  it('deactivates by staging and activating, and says that it cannot unstage', async () => {
    const tasks = mockCnapi(() => COMPLETE);
    const fleet = await startFleet(1, { engine, settings });
    for (const action of ['stage', 'activate', 'deactivate']) {
      await fleet.begin(action, fleet.second);
      await reach(fleet, 'finished');
    }
    expect(tasks.slice(2).map(({ action, recovery_uuid }) => [action, recovery_uuid])).toEqual([
      ['stage', FIRST],
      ['activate', FIRST],
      ['stage', SECOND],
    ]);
    await fleet.begin('unstage', fleet.second);
    await reach(fleet, 'stalled');
    expect((await fleet.server.audit('action=node.fail'))[0].detail.error).toContain('cannot unstage');
  });

  it('counts no failed task as done, keeps its reason without the token, and tries again later', async () => {
    const failure = ({ token }) => ({
      status: 'failure',
      history: [{ name: 'error', event: { error: { message: `kbmadm recovery add -r ${token}: no card` } } }],
    });
    const tasks = mockCnapi((task) => (tasks.length === 0 ? failure(task) : COMPLETE));
    const fleet = await startFleet(1, { engine, settings });
    await fleet.begin('stage', fleet.second);
    await reach(fleet, 'stalled');
    expect(await fleet.show(fleet.second)).toMatchObject({ state: 'staging', staged_tokens: 0 });
    const { text } = await fleet.server.asOperator('GET', `/recovery_configs/${fleet.second}?action=watch`);
    expect(text).toContain('-r [token]: no card');
    expect(fleet.server.logs.join('')).not.toContain(tasks[0].token);
    await fleet.timePasses();
    await reach(fleet, 'finished');
    expect(tasks.map(({ token }) => token)).toEqual([tasks[0].token, tasks[0].token]);
  });

  it('may be down for a while, and may refuse a node', async () => {
    mockCnapi(() => COMPLETE);
    const fleet = await startFleet(2, { engine, settings });
    const path = ({ cn_uuid }) => `${CNAPI}/servers/${cn_uuid}/recovery-config`;
    network.use(
      http.post(path(fleet.nodes[0]), () => HttpResponse.error(), { once: true }),
      http.post(path(fleet.nodes[1]), () =>
        HttpResponse.json({ message: 'no such server' }, { status: 404 }),
      ),
    );
    await fleet.begin('stage', fleet.second);
    await reach(fleet, 'stalled');
    expect(await fleet.progress(fleet.second)).toMatchObject({ done: 1, failed: 1 });
  });

  it('is not asked twice when another server takes over a task', async () => {
    const tasks = mockCnapi();
    const { server, second, begin } = await startFleet(1, { engine, settings });
    await begin('stage', second);
    await until(() => tasks[0]?.waits === 1, 'the first wait');
    await server.stop();
    const other = await startTestServer({ folder: server.folder, settings });
    other.clock.advance(11_000);
    await until(() => tasks[0].waits === 2, 'the second wait');
    tasks[0].end(COMPLETE);
    await reach({ ...operatorOf(other), second }, 'finished');
    expect(tasks).toHaveLength(1);
  });
});
