import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { runDaemon } from '../../src/agent/daemon.js';
import { fileLock } from '../../src/agent/host/lock.js';
import { systemClock } from '../../src/common/clock.js';
import { KbmError } from '../../src/common/errors.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { intercept, makeHolders, rotate, startServerWithHolders, testNode } from '../support/node.js';
import { until } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';
import { zfsStandIn } from '../support/zfs-stand-in.js';

async function rebootedNode() {
  const server = await startServerWithHolders();
  const [node, zfs] = [await testNode(server), zfsStandIn()];
  zfs.zpool('create tank /dev/sdb');
  const volume = resolveVolume('zfs:tank/data', zfs.run);
  const guid = await node.enroll([volume]);
  zfs.reboot();
  return { server, node, volume, guid };
}

/** The daemon's sleeps are noted and cut short. */
function startDaemon(node, volumes, overrides = {}) {
  const [stop, logs, delays] = [new AbortController(), [], []];
  const write = (fields, message = fields) => logs.push(message);
  const clock = {
    ...systemClock,
    sleep: (delay, signal) => (delays.push(delay), sleep(2, undefined, { signal })),
  };
  const finished = runDaemon(node.context({ clock, signal: stop.signal, ...overrides }), {
    volumes: async () => volumes,
    shouldOpen: async () => true,
    log: { info: write, warn: write },
    showStatus() {},
  });
  onTestFinished(() => (stop.abort(), finished));
  return { logs, delays, rounds: (count) => until(() => delays.length >= count, `${count} rounds`) };
}

it('waits for a missing card with growing, jittered delays and one line in the log', async () => {
  const { node, volume } = await rebootedNode();
  const cards = node.cards.splice(0);
  const { logs, delays, rounds } = startDaemon(node, [volume]);
  await rounds(12);
  expect(logs).toEqual([expect.stringContaining('no PIV card')]);
  expect(delays[0]).toBeLessThanOrEqual(500);
  expect(delays.slice(6, 12).every((delay) => delay >= 7500 && delay <= 15_000)).toBe(true);
  expect(new Set(delays.slice(6, 12)).size).toBeGreaterThan(1);
  node.cards.push(...cards);
  await until(() => logs.includes('all is well again'));
  expect(await volume.isOpen()).toBe(true);
});

it('opens and rotates the good volumes while one is broken, and is not counted as done', async () => {
  const { server, node, volume } = await rebootedNode();
  const broken = Object.assign(Object.create(volume), {
    name: 'zfs:broken',
    inspect: () => Promise.reject(new KbmError('VolumeUnreadable', 'I/O error')),
  });
  startDaemon(node, [broken, volume]);
  await until(() => volume.isOpen());
  const { uuid } = await server.addConfiguration(makeHolders('next').text);
  await server.asOperator('PUT', `/recovery_configs/${uuid}`, { action: 'stage' });
  await until(async () => (await volume.inspect()).staged);
  expect(await server.ok('GET', `/recovery_configs/${uuid}`)).toMatchObject({ staged_tokens: 0 });
});

it('follows a rotation as it happens', async () => {
  const { server, node, volume } = await rebootedNode();
  const [next, { logs }] = [makeHolders('next'), startDaemon(node, [volume])];
  await rotate(server, next, () => {});
  expect(await volume.accepts((await next.open((await volume.inspect()).active)).key)).toBe(true);
  expect(logs).toEqual(['volume opened', 'volume resealed', 'volume resealed']);
});

it('says that the server has forgotten the card, never enrols again, and goes on after a restore', async () => {
  const { server, node, volume, guid } = await rebootedNode();
  await server.asOperator('DELETE', `/pivtokens/${guid}`);
  const { logs, rounds } = startDaemon(node, [volume]);
  await rounds(5);
  expect(logs).toEqual([expect.stringContaining(`kbmctl pivtoken restore ${guid}`)]);
  expect(await server.ok('GET', '/pivtokens')).toEqual([]);
  await server.asOperator('POST', `/pivtokens/${guid}/restore`, {});
  await until(() => volume.isOpen());
});

it('spends one try on a wrong PIN, however long it runs', async () => {
  const { node, volume } = await rebootedNode();
  let fetched = 0;
  const wrong = intercept(node.client, 'getPin', async () => ({ pin: 'wrongPIN', count: fetched++ }));
  node.apdus.length = 0;
  startDaemon(node, [volume], { api: async () => wrong });
  await until(() => fetched >= 3);
  expect(node.apdus.filter((apdu) => apdu.includes('wrongPIN'))).toHaveLength(1);
});

it('lets one job at a time hold the node, even after one fails', async () => {
  const [path, events] = [join(scratchFolder(), 'run/node.lock'), []];
  const job = (name) =>
    fileLock(path, { clock: systemClock, progress() {} })(async () => {
      events.push(name);
      await sleep(120);
      events.push(name);
      throw new Error(name);
    });
  await Promise.allSettled(['a', 'b', 'c'].map(job));
  expect(events.join('')).toMatch(/^(?:(.)\1){3}$/);
});
