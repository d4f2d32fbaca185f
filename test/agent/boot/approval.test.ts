import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { waitingForApproval } from '../../../src/agent/boot/approval.js';
import { runDaemon } from '../../../src/agent/daemon.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { unlock } from '../../../src/agent/boot/unlock.js';
import { fileVolume, makeHolders, newCard, startServerWithHolders, testNode } from '../../support/node.js';
import { until } from '../../support/processes.js';
import { releaseOf } from '../../support/release.js';
import { operatorOf } from '../../support/rotation.js';

let shared;
beforeAll(async () => {
  shared = await startServerWithHolders({ settings: { defaultPolicy: 'approval' } });
});

/** An enrolled node whose card needs approval. `start` gives the context of a new process. */
async function waitingNode(server = shared) {
  const [node, release, volumes] = [await testNode(server), releaseOf(server), [fileVolume(), fileVolume()]];
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const start = () => waitingForApproval(node.context({ signal: stop.signal }));
  const requests = async () => (await release.requests()).filter(({ cn_uuid }) => cn_uuid === node.uuid);
  const states = async () => (await requests()).map(({ state }) => state);
  async function decideNext(state) {
    const { id } = await until(async () => (await requests()).find((each) => each.state === 'PENDING'));
    await until(() => node.messages.some((message) => message.includes(id)));
    await release.decide(id, state);
    return id;
  }
  const [guid] = await Promise.all([node.enroll(volumes, { context: start() }), decideNext('ACCEPTED')]);
  return { node, release, volumes, start, states, decideNext, stop, card: { path: `/pivtokens/${guid}` } };
}

const outcomes = (results) => results.map(({ outcome, error }) => error?.code ?? outcome);

it('takes one approval for an enrolment, one for an unlock, and one for a recovery', async () => {
  const { node, volumes, start, states, decideNext } = await waitingNode();
  const unlocking = unlock(start(), volumes, { check: true });
  await until(() => shared.services.pollers.size === 1);
  // Neither the lock nor the card is held meanwhile.
  await sync(start(), volumes);
  const id = await decideNext('ACCEPTED');
  expect(outcomes(await unlocking)).toEqual(['checked', 'checked']);
  expect(node.messages.filter((message) => message.includes(id))).toHaveLength(1);

  node.cards = [await newCard()];
  const recovering = node.recover(volumes, shared.holders.keys, { context: start() });
  await decideNext('ACCEPTED');
  expect(await recovering).toMatchObject({ card: expect.any(String), failures: [] });
  expect(await states()).toEqual(Array(3).fill('FULFILLED'));
});

it('stops at a denial, at a lock and when told to give up, and goes on when the policy is lifted', async () => {
  const { release, card, volumes, start, states, decideNext } = await waitingNode();
  const check = (context = start()) => unlock(context, volumes, { check: true });
  await Promise.all([expect(check()).rejects.toMatchObject({ code: 'RequestDenied' }), decideNext('DENIED')]);
  expect(outcomes(await check())).toEqual(['RequestDenied', 'RequestDenied']);
  expect(await states()).toEqual(['FULFILLED', 'DENIED']);

  async function whileWaiting(event, context = start()) {
    await release.setPolicy(card, 'approval');
    await until(() => shared.services.pollers.size === 0);
    const result = check(context).then(outcomes, ({ code }) => code);
    await until(() => shared.services.pollers.size === 1);
    await event();
    return result;
  }
  const [context, giveUp] = [start(), new AbortController()];
  const impatient = { ...context, lock: (job) => context.lock(job, giveUp.signal) };
  expect(await whileWaiting(() => giveUp.abort(), impatient)).toEqual([
    'ApprovalRequired',
    'ApprovalRequired',
  ]);
  expect(await whileWaiting(() => release.setPolicy(card, 'locked'))).toBe('CardLocked');
  expect(await whileWaiting(() => release.setPolicy(card, 'auto'))).toEqual(['checked', 'checked']);
});

it('asks for nothing at rest, is named in a rotation, and does all of that on one approval', async () => {
  const server = await startServerWithHolders({ settings: { defaultPolicy: 'approval' } });
  const { node, volumes, start, states, decideNext, stop } = await waitingNode(server);
  server.clock.advance(3 * 86_400_000);
  const statuses = [];
  const daemon = runDaemon(start(), {
    volumes: async () => volumes,
    shouldOpen: async () => false,
    log: { info() {}, warn() {} },
    showStatus: (status) => statuses.push(status),
  });
  await until(() => statuses.includes('Up to date'));
  expect(await states()).toEqual(['FULFILLED']);

  const operator = operatorOf(server);
  const { uuid } = await server.addConfiguration(makeHolders('next').text);
  await operator.begin('stage', uuid);
  const { lagging } = (await (await operator.watch(uuid)).closed).at(-1);
  expect(lagging).toMatchObject([
    { cn_uuid: node.uuid, error: expect.stringContaining('must approve request') },
  ]);
  await decideNext('ACCEPTED');
  await until(async () => (await operator.stateOf(uuid)) === 'staged');
  await operator.begin('activate', uuid);
  await until(async () => (await operator.stateOf(uuid)) === 'active');
  expect(await states()).toEqual(['FULFILLED', 'FULFILLED']);
  stop.abort();
  await daemon;
});
