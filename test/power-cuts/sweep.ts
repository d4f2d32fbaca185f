import { expect } from 'vitest';
import { check, expectNothingLost, expectRerunToFinish, volumesToKeep } from './checks.js';
import { powerSupply } from './power.js';
import { fingerprint } from './world.js';

/** Returns the volumes that no cut may take out of enrolment. */
export async function prepare(world, operation, firmware, kinds) {
  await world.begin(firmware, kinds);
  await operation.prepare?.(world);
  return volumesToKeep(world, operation);
}

/**
 * Runs the operation once, and reads card, volumes and server at every point. A cut leaves just what is there at
 * its point, so this gives the outcome of every cut, and the agent has no chance to tidy up after any of them.
 */
export async function statesAtEveryPoint(world, operation) {
  const [points, states] = [[], new Map()];
  const power = powerSupply((point) => {
    const saved = world.save();
    const name = fingerprint(saved);
    if (!states.has(name)) states.set(name, { saved, point });
    points.push({ ...point, state: states.get(name) });
  });
  await operation.run(world, world.boot(power));
  expect(power.overlapped, 'two steps at once').toBe(false);
  expect(fingerprint(world.save()), 'a change after the last point').toBe(
    fingerprint(points.at(-1).state.saved),
  );
  return { points, states: [...states.values()] };
}

/** Really cuts the run short, and lets the agent do what it will about that. Returns the point, if it was reached. */
export async function runUntilCut(world, operation, cutsAt) {
  let atCut;
  const power = powerSupply((point) => cutsAt(point) && Boolean((atCut = world.save())));
  await operation.run(world, world.boot(power)).catch((error) => {
    if (!power.cut) throw error;
  });
  if (power.cut)
    expect(fingerprint(world.save()) === fingerprint(atCut), 'nothing changed after the cut').toBe(true);
  return power.cut;
}

async function checkState(world, operation, kept, saved) {
  world.restore(saved);
  await expectNothingLost(world, operation, kept);
  await expectRerunToFinish(world, operation);
  for (const [name, detour] of Object.entries(operation.detours ?? {})) {
    world.restore(saved);
    await detour.prepare(world);
    await check(name, () => expectRerunToFinish(world, detour));
  }
}

/** All the checks, once for each distinct state that `choose` leaves. Returns the points, the states and what failed. */
export async function sweep(world, operation, firmware, kinds, choose = (states) => states) {
  const kept = await prepare(world, operation, firmware, kinds);
  const { points, states } = await statesAtEveryPoint(world, operation);
  const failures = [];
  for (const { saved, point } of choose(states)) {
    await checkState(world, operation, kept, saved).catch((error) =>
      failures.push(`${error.message} (${point.name})`),
    );
  }
  return { points, states, failures };
}
