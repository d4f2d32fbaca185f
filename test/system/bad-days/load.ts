// Steady enrolments, locks and releases on every server of a site, and a record of what was acknowledged.
import { setTimeout as sleep } from 'node:timers/promises';
import { softwareCard } from '../../support/api.js';
import { until } from '../../support/processes.js';

const PAUSE_MS = 100;
const LOCKS_ONE_IN = 10;

/** As a node does, it gives up after ten seconds. */
export const attempt = (server, method, path, options) =>
  server.request(method, path, { ...options, signal: AbortSignal.timeout(10_000) }).catch(() => ({}));

/** `servers` is read afresh for each request, since faults restart them. `pick(n)` is a number below n. */
export function startLoad(servers, firstCard, pick) {
  const acknowledged = { cards: [firstCard], locked: [], releases: [], wrongPins: 0 };
  const state = { isOver: false, isPaused: false, enrolling: 0 };

  async function enrol(server) {
    const card = softwareCard();
    const { status } = await attempt(server, 'POST', '/pivtokens', { as: card.signer, body: card.body });
    if (status !== 201) return;
    if (pick(LOCKS_ONE_IN) > 0) return void acknowledged.cards.push(card);
    const lock = { as: server.operator, body: { policy: 'locked' } };
    if ((await attempt(server, 'PUT', `${card.path}/policy`, lock)).status === 200)
      acknowledged.locked.push(card);
  }

  async function enrolUnlessPaused(server) {
    if (state.isPaused) return;
    state.enrolling++;
    await enrol(server);
    state.enrolling--;
  }

  async function release(server) {
    const wasPaused = state.isPaused;
    const card = acknowledged.cards[pick(acknowledged.cards.length)];
    const { status, body, headers } = await attempt(server, 'GET', `${card.path}/pin`, { as: card.signer });
    if (status !== 200) return;
    if (body.pin !== card.pin) acknowledged.wrongPins++;
    if (!wasPaused && !state.isPaused) acknowledged.releases.push(headers['request-id']);
  }

  const loops = servers.flatMap((_, index) =>
    [enrolUnlessPaused, release, release].map(async (step) => {
      while (!state.isOver) await Promise.all([step(servers[index]), sleep(PAUSE_MS)]);
    }),
  );

  return {
    acknowledged,
    /** For a restore, which loses what is newer than its backup. Releases go on, and are not noted. */
    async unnoted(work) {
      state.isPaused = true;
      await until(() => state.enrolling === 0);
      await work();
      state.isPaused = false;
    },
    async stop() {
      state.isOver = true;
      await Promise.all(loops);
    },
  };
}
