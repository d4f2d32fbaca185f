// A sample of what `npm run sweep` covers, and what it does not: real cuts in a row, and proof that it can fail.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { activateRecovery, addRecovery } from '../../src/agent/rotation/manual-rotation.js';
import { sync } from '../../src/agent/rotation/sync.js';
import { describeNeeding } from '../support/needs.js';
import { expectNothingLost, expectRerunToFinish } from './checks.js';
import { DAY, OPERATIONS } from './operations.js';
import { dice, liveRandomLife } from './random-life.js';
import { prepare, runUntilCut, statesAtEveryPoint, sweep } from './sweep.js';
import { createWorld, FIRMWARES, fingerprint, HOLDERS } from './world.js';
import * as wrong from './wrong-orders.js';

const LIVES = Number(process.env.KBM_TEST_LIVES ?? 2);
const FIRMWARE = FIRMWARES['with metadata'];
const [ZFS, MIXED] = [
  ['zfs', 'zfs'],
  ['luks', 'zfs'],
];

/** Cuts at the `count`th point whose name matches. */
const at =
  (pattern, count = 1) =>
  (point) =>
    pattern.test(point.name) && --count === 0;

describeNeeding(['cryptsetup'], 'power cuts', () => {
  let world;
  beforeAll(async () => {
    world = await createWorld();
  });
  afterAll(() => world.site.close());

  async function cutShort(operation, kinds, cutsAt) {
    await prepare(world, operation, FIRMWARE, kinds);
    expect(await runUntilCut(world, operation, cutsAt)).toBeDefined();
  }

  it.each(Object.keys(OPERATIONS).filter((name) => !OPERATIONS[name].isOnOneCard))(
    'a sample of %s',
    async (name) => {
      const { pick } = dice(name);
      const kinds = name === 'provision' ? [] : name === 'create-zpool' ? ZFS : pick([MIXED, ZFS]);
      const firmware = pick(Object.values(FIRMWARES));
      const { failures } = await sweep(world, OPERATIONS[name], firmware, kinds, (states) => [
        pick(states.slice(1)),
      ]);
      expect(failures).toEqual([]);
    },
  );

  it.each(Array.from({ length: LIVES }, (_, seed) => seed))('random life %i', async (seed) => {
    const story = await liveRandomLife(world, seed);
    expect(story.filter((line) => line.startsWith('cut at')).length).toBeGreaterThan(3);
  });

  it('a real cut leaves the state that the sweep reads at its point', async () => {
    const { activate } = OPERATIONS;
    await prepare(world, activate, FIRMWARE, MIXED);
    const { points, states } = await statesAtEveryPoint(world, activate);
    const edges = states.slice(1).flatMap(({ point }) => [points[point.index - 1], points[point.index]]);
    expect(new Set(edges.map(({ kind }) => kind))).toEqual(new Set(['request', 'write']));
    for (const { index, state } of [points[1], ...edges.filter((_, place) => place % 3 === 0)]) {
      world.restore(states[0].saved);
      await runUntilCut(world, activate, (point) => point.index === index);
      expect(fingerprint(world.save())).toBe(fingerprint(state.saved));
    }
  });

  describe('the sweep catches a wrong order', () => {
    const last = (count) => (states) => states.slice(-count);
    it.each([
      ['pinBeforeRegistration', [], last(3), /^rerun: .*the server does not know it/],
      ['managementKeySetBeforeStored', [], last(3), /^rerun: the stored management key/],
      ['keyChangedBeforeEboxStored', ZFS, last(3), /^opens: eboxes that open zfs:tank\/1/],
      ['reportBeforeWriting', ZFS, (states) => [states[2], states.at(-1)], /^token: /],
    ])('%s', async (name, kinds, choose, failure) => {
      const { states, failures } = await sweep(world, wrong[name](), FIRMWARE, kinds, choose);
      expect(failures).toContainEqual(expect.stringMatching(failure));
      // Only a cut shows it.
      expect(failures.join()).not.toContain(states.at(-1).point.name);
    });
  });

  it.each([
    ['decommission', MIXED, /after cryptsetup token import/],
    ['decommission', ZFS, /after zfs set/],
    ['enroll --format', ZFS, /after zfs create/],
    ['recovery activate', MIXED, /before cryptsetup luksKillSlot/],
  ])('%s on %j finishes after a cut at %s', async (name, kinds, pattern) => {
    await cutShort(OPERATIONS[name], kinds, at(pattern));
    await expectRerunToFinish(world, OPERATIONS[name]);
  });

  it('an activation that is cut and called off leaves the staged holders no key slot', async () => {
    const detour = OPERATIONS.activate.detours['called off'];
    await cutShort(OPERATIONS.activate, MIXED, at(/after cryptsetup luksAddKey/));
    await detour.prepare(world);
    await expectRerunToFinish(world, detour);
  });

  it("--format still refuses a dataset that is sealed to another node's card, and leaves this card blank", async () => {
    const format = OPERATIONS['enroll --format'];
    await cutShort(format, ZFS, at(/after zfs create/));
    await world.plugInNewCard();
    const before = fingerprint(world.save());
    await expect(format.run(world, world.boot())).rejects.toMatchObject({ code: 'VolumeExists' });
    expect(fingerprint(world.save())).toBe(before);
  });

  it('a replacement that is cut between volumes survives kbmd, three weeks and the loss of the new card', async () => {
    const { replace } = OPERATIONS;
    await cutShort(replace, ZFS, at(/before zfs set com.joyent.kbm:staged/, 2));
    await world.passTime(21 * DAY);
    const { context, volumes } = world.boot();
    expect(await sync(context, volumes)).toMatchObject({
      changed: [volumes[0]],
      failures: [{ volume: volumes[1] }],
    });
    await world.plugInNewCard();
    await expectRerunToFinish(world, replace);
  });

  describe('rotation by hand keeps the token on the volumes alive', () => {
    const add = OPERATIONS['recovery add, activating'];

    it.each([1, 2])('when a cut is followed by another in adding holders %i', async (index) => {
      await cutShort(add, ZFS, at(/before PUT/));
      const { template } = HOLDERS[index];
      const run = (_world, { context, volumes }) =>
        addRecovery(context, volumes, { template, activate: true });
      await runUntilCut(world, { run }, at(/before zfs set/));
      await expectNothingLost(world, add, world.volumeNames);
    });

    it('when only one of them was staged before the activation', async () => {
      await cutShort(OPERATIONS['recovery add'], ZFS, at(/after zfs set/));
      const { context, volumes } = world.boot();
      await activateRecovery(context, volumes);
      expect(world.node.messages.at(-1)).toMatch(/The volumes now differ/);
      await expectNothingLost(world, add, world.volumeNames);
      await expectRerunToFinish(world, add);
    });
  });
});
