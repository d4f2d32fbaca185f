// For tests of wrong clocks.
import { expect } from 'vitest';
import { JOBS } from '../../src/server/jobs.js';
import { signDateOnly } from './api.js';

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
export const YEAR = 366 * DAY;
export const TO_1970 = DAY - Date.now();
export const REPLAYED = { status: 401, body: { reason: 'Replayed' } };

const TIMED_JOBS = JOBS.map(({ name }) => name).filter((name) => /^(prune|drive)-/.test(name));

/** Adds to a server in this process two ways to move its clock, after each of which its jobs run. */
export function timed(server) {
  const move = (how) => async (milliseconds) => {
    await server.services.timekeeper.beat();
    server.clock[how](milliseconds);
    await server.runJobs(...TIMED_JOBS);
  };
  return { ...server, jump: move('jump'), pass: move('advance') };
}

/** The GUIDs in the history. */
export const history = async (server) =>
  (await server.ok('GET', '/pivtoken-history', { as: server.operator })).map(({ guid }) => guid);

export async function deletedCard(server, card = undefined) {
  const registered = await server.register(card);
  await server.ok('DELETE', registered.path, { as: server.operator });
  return registered;
}

/** Returns a function that sends the same signature again, to any server. */
export async function spendSignature(server, card) {
  const headers = await signDateOnly(card.signer, server.clock.now());
  const send = (to) => to.request('GET', `${card.path}/pin`, { headers });
  expect((await send(server)).body.pin).toBe(card.pin);
  return send;
}
