// Real agents with virtual cards, against the real server process. Concurrency is measured where the disks are written.
import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { runDaemon } from '../../src/agent/daemon.js';
import { KbmapiClient } from '../../src/client/client.js';
import { KbmError } from '../../src/common/errors.js';
import { fileVolume, intercept, makeHolders, testNode } from '../support/node.js';
import { until } from '../support/processes.js';
import { operatorOf } from '../support/rotation.js';
import { startServerProcess } from '../support/server.js';

const [SIZE, OFFLINE, FAILING, CONCURRENCY] = [200, 15, 10, 8];
const PATIENCE_SECONDS = 400;

/** An agent counts from its first write until it begins to report. */
function workGauge() {
  const working = new Set();
  const gauge = {
    peak: 0,
    writes: 0,
    async enter(agent) {
      gauge.writes++;
      gauge.peak = Math.max(gauge.peak, working.add(agent).size);
      // The first ones wait for each other, so that the limit is reached however slow the machine is.
      await until(() => gauge.peak >= CONCURRENCY, 'every place to be taken', PATIENCE_SECONDS);
      await sleep(20);
    },
    leave: (agent) => working.delete(agent),
  };
  return gauge;
}

async function enrolAgent(server, gauge) {
  const [node, volume] = [await testNode(server), await fileVolume()];
  // Two hundred agents share this event loop, so a reply may wait long to be read.
  const timeouts = { connectTimeout: 60_000, requestTimeout: 60_000 };
  node.client = new KbmapiClient({ urls: [server.url], ca: server.ca, ...timeouts });
  const key = randomBytes(32);
  await node.enroll([volume], { key });
  const agent = { node, volume, key, isBroken: false, isResting: false, stop: async () => {} };

  async function write(real, ...args) {
    await gauge.enter(agent);
    if (agent.isBroken) throw new KbmError('WriteFailed', 'the disk is read-only');
    return real(...args);
  }
  const watched = ['stage', 'activate', 'unstage'].reduce(
    (each, name) => intercept(each, name, write),
    volume,
  );
  node.client = intercept(node.client, 'reportState', (real, ...args) => {
    gauge.leave(agent);
    return real(...args);
  });

  agent.boot = () => {
    const power = new AbortController();
    setMaxListeners(0, power.signal);
    const running = runDaemon(node.context({ signal: power.signal }), {
      volumes: async () => [watched],
      shouldOpen: async () => false,
      log: { info() {}, warn() {} },
      showStatus: (status) => (agent.isResting = status === 'Up to date'),
    });
    agent.stop = async () => {
      power.abort();
      await running;
      gauge.leave(agent);
    };
  };
  return agent;
}

const uuidsOf = (agents) => agents.map(({ node }) => node.uuid).sort();

/** The agents whose `slot` opens with these holders, to the key that they enrolled. */
async function sealedTo(holders, slot, agents) {
  const found = [];
  for (const agent of agents) {
    const ebox = (await agent.volume.inspect())[slot];
    if (ebox && (await holders.open(ebox))?.key.equals(agent.key)) found.push(agent);
  }
  return uuidsOf(found);
}

it(`rotates ${SIZE} agents, with some offline, some failing and the server killed half way`, async () => {
  const server = await startServerProcess({ env: { KBMAPI_TRANSITION_TIMEOUT: '1h' } });
  const { begin, act, show, watch } = operatorOf(server);
  const [former, next] = [makeHolders('former'), makeHolders('next')];
  const first = await server.addConfiguration(former.text);
  const { uuid } = await server.addConfiguration(next.text);
  const gauge = workGauge();
  const agents = [];
  onTestFinished(() => Promise.all(agents.map((agent) => agent.stop())));
  while (agents.length < SIZE)
    agents.push(...(await Promise.all(Array.from({ length: 10 }, () => enrolAgent(server, gauge)))));
  const [offline, failing] = [agents.slice(0, OFFLINE), agents.slice(OFFLINE, OFFLINE + FAILING)];
  const healthy = agents.slice(OFFLINE + FAILING);
  const online = [...failing, ...healthy];
  for (const agent of failing) agent.isBroken = true;
  for (const agent of online) agent.boot();
  await until(() => online.every(({ isResting }) => isResting), 'the agents to start', PATIENCE_SECONDS);

  const countedAs = async (state) =>
    (await show(uuid)).nodes.flatMap((node) => (node.state === state ? node.cn_uuid : [])).sort();
  const untilDone = (count) =>
    until(
      async () => (await sleep(250), (await show(uuid)).transition.done >= count),
      `${count} nodes to be done`,
      PATIENCE_SECONDS,
    );

  await begin('stage', uuid, { concurrency: CONCURRENCY });
  await until(() => gauge.writes >= SIZE / 2, 'half of the writes', PATIENCE_SECONDS);
  expect((await server.stop('SIGKILL')).signal).toBe('SIGKILL');
  await startServerProcess({
    folder: server.folder,
    listen: server.url,
    env: { KBMAPI_TRANSITION_TIMEOUT: '1h' },
  });
  await untilDone(healthy.length);
  expect(await show(uuid)).toMatchObject({
    state: 'staging',
    transition: { done: healthy.length, total: SIZE },
  });
  expect(await countedAs('staged')).toEqual(uuidsOf(healthy));
  expect(await sealedTo(next, 'staged', agents)).toEqual(uuidsOf(healthy));
  expect((await act('activate', uuid)).status).toBe(409);

  await begin('activate', uuid, { concurrency: CONCURRENCY, force: true });
  await untilDone(healthy.length);
  expect(await countedAs('active')).toEqual(uuidsOf(healthy));
  expect(await sealedTo(former, 'active', agents)).toEqual(uuidsOf([...offline, ...failing]));
  const { events, closed } = await watch(uuid);
  expect(uuidsOf([...offline, ...failing])).toEqual(
    expect.arrayContaining(events[0].lagging.map(({ cn_uuid }) => cn_uuid)),
  );
  expect(events[0].lagging[0].error).toContain('the disk is read-only');

  // Each group comes back at once, and is more than the places.
  for (const agent of offline) agent.boot();
  const end = (await closed).at(-1);
  expect(end).toMatchObject({ event: 'END', ok: false, transition: { done: SIZE - FAILING } });
  expect(end.lagging.map(({ cn_uuid }) => cn_uuid).sort()).toEqual(uuidsOf(failing));
  for (const agent of failing) {
    await agent.stop();
    agent.isBroken = false;
  }
  for (const agent of failing) agent.boot();
  await untilDone(SIZE);

  expect(gauge.peak).toBe(CONCURRENCY);
  expect(await sealedTo(next, 'active', agents)).toEqual(uuidsOf(agents));
  expect(await show(first.uuid)).toMatchObject({ state: 'expired', nodes: [] });
  for (const { node, volume, key } of [offline[0], failing[0], healthy[0]])
    expect(await node.keyOf(volume)).toEqual(key);
  expect((await server.ok('GET', '/audit/verify', { as: server.operator })).ok).toBe(true);
}, 900_000);
