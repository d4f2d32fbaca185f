// `npm run sweep`. The operations are shared out between files so that they run side by side.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { OPERATIONS } from './operations.js';
import { sweep } from './sweep.js';
import { createWorld, FIRMWARES } from './world.js';

const VOLUMES = { luks: ['luks', 'luks'], zfs: ['zfs', 'zfs'], 'no volumes': [] };

const GROUPS = {
  enrolment: ['provision', 'enroll --format', 'enroll with a key', 'create-zpool'],
  rotation: ['stage', 'unstage', 'activate', 'deactivate', 'token renewal'],
};

const groupOf = (name) => Object.keys(GROUPS).find((group) => GROUPS[group].includes(name)) ?? 'others';

function printCounts(name, results) {
  const points = results.flatMap((result) => result.points);
  const ofKind = (kind) => points.filter((point) => point.kind === kind).length;
  const states = results.reduce((sum, result) => sum + result.states, 0);
  console.log(
    `${name}: ${results.length} runs, ${points.length} cut points (${ofKind('APDU')} at APDUs, ${ofKind('request')} at requests, ${ofKind('write')} at writes), ${states} distinct states`,
  );
}

export function sweepEveryPoint(group) {
  let world;
  beforeAll(async () => {
    world = await createWorld();
  });
  afterAll(() => world.site.close());

  describe.each(Object.keys(OPERATIONS).filter((name) => groupOf(name) === group))('%s', (name) => {
    const operation = OPERATIONS[name];
    const cards = Object.keys(FIRMWARES).slice(0, operation.isOnOneCard ? 1 : 2);
    const cases = (operation.kinds ?? ['luks', 'zfs']).flatMap((kind) => cards.map((card) => [kind, card]));
    const results = [];
    afterAll(() => printCounts(name, results));

    it.each(cases)('%s, card %s', async (kind, card) => {
      const chosen = card === cards[0] ? operation : { ...operation, detours: {} };
      const { points, states, failures } = await sweep(world, chosen, FIRMWARES[card], VOLUMES[kind]);
      results.push({ points: points.map((point) => ({ kind: point.kind })), states: states.length });
      expect(failures).toEqual([]);
      expect(states.length).toBeGreaterThan(1);
    });
  });
}
