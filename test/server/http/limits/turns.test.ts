import { expect, it, vi } from 'vitest';
import { Turns } from '../../../../src/server/http/limits/turns.js';

function turnsOf(limits) {
  const services = { metrics: { shed: { inc: vi.fn() } }, stopping: new AbortController().signal };
  const turns = new Turns(services, limits);
  const outcomes = [];
  const enter = (address, hasLeft = false) =>
    turns.enter({ address, hasLeft: () => hasLeft }).then(
      () => outcomes.push(address),
      ({ status }) => outcomes.push(status),
    );
  return { turns, outcomes, enter, shed: services.metrics.shed.inc };
}

it('lets a newcomer in after one more of a flood, and passes over who has left', async () => {
  const { turns, outcomes, enter } = turnsOf({ atOnce: 2, waitSeconds: 600 });
  await Promise.all([enter('flood'), enter('flood')]);
  const waiting = [enter('flood'), enter('flood'), enter('flood'), enter('gone', true), enter('node')];
  for (let count = 0; count < 4; count++) turns.leave();
  await Promise.all(waiting);
  expect(outcomes).toEqual(['flood', 'flood', 'flood', 499, 'node', 'flood', 'flood']);
});

it('refuses who has waited too long, and keeps no place for them', async () => {
  const { turns, outcomes, enter, shed } = turnsOf({ atOnce: 1, waitSeconds: 0.01 });
  await enter('first');
  await enter('late');
  turns.leave();
  await enter('next');
  expect([outcomes, shed.mock.calls.length]).toEqual([['first', 503, 'next'], 1]);
});
