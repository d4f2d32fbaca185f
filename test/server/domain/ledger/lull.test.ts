import { expect, it, vi } from 'vitest';
import { lull } from '../../../../src/server/domain/ledger/lull.js';

/** The number of turns that `lull` waits, when they take `lengths` milliseconds. */
async function turnsWaited(lengths) {
  let [turns, now] = [-1, 0];
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += lengths[turns++] ?? 0));
  await lull();
  clock.mockRestore();
  return turns;
}

it.each([
  ['an idle server for one turn', [0.01, 5, 5], 1],
  ['a busy one until its first empty turn', [5, 5, 0.01, 5], 3],
  ['one that is never idle for 50 ms', Array(100).fill(5), 10],
  ['an idle one on a slow machine for 32 turns', Array(1000).fill(0.2), 32],
])('keeps %s', async (_, lengths, turns) => expect(await turnsWaited(lengths)).toBe(turns));
