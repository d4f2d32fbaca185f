// Records age by lived time, so no setting of a clock makes them old, and no wrong date keeps them young.
import { readClocks, TOLERANCE_MS } from '../../store/clocks.js';
import { deleteHistoryDatedBefore } from '../../store/history.js';
import { forgetApprovalsAfter } from '../../store/node-certificates.js';
import { deleteRequestsDatedBefore } from '../../store/requests.js';
import { deleteSignaturesBetween } from '../../store/signatures.js';
import { deleteTokensDatedBefore } from '../../store/recovery-tokens.js';
import type { Db } from '../../store/tables.js';
import { pruneAudit } from '../audit/trail.js';
import { SERVER } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import { expireLapsed } from '../release/requests.js';
import { lastSeen } from '../time/reckoning.js';
import type { Uses } from '../uses.js';

/** A signature is fresh for five minutes. The rest is for servers whose clocks disagree. */
const SIGNATURE_MEMORY_MS = 900_000;
/** A clock that is behind will reach later signatures too. Those that it reaches within this time are kept for it. */
const LOOK_AHEAD_MS = 86_400_000;
/** Small enough that PIN releases hardly wait behind one step. */
const ROWS_AT_ONCE = 2000;

type PruningServices = Uses<'ledger' | 'settings' | 'stopping' | 'timekeeper'>;

/** Repeats `step` until it has nothing left, and audits each step as `action`. */
async function inSteps(
  { ledger, stopping }: Uses<'ledger' | 'stopping'>,
  step: (change: Change) => Promise<number>,
  action?: string,
) {
  for (let count = ROWS_AT_ONCE; count === ROWS_AT_ONCE && !stopping.aborted; ) {
    count = await ledger.change(SERVER, async (change) => {
      const removed = await step(change);
      if (action && removed > 0) change.record(action, null, { count: removed });
      return removed;
    });
  }
}

/** Deletes what was dated more than `seconds` ago, unless pruning is held. */
async function pruneOlderThan(
  services: PruningServices,
  seconds: number,
  step: (change: Change, before: number) => Promise<number>,
  action?: string,
): Promise<void> {
  if ((await services.timekeeper.beat()).isHeld) return;
  // Read under the lock, since a restore may have taken lived time back meanwhile.
  const before = async ({ db }: Change) => Math.floor(lastSeen(await readClocks(db)) - seconds * 1000);
  await inSteps(services, async (change) => step(change, await before(change)), action);
}

function pruneLikeHistory(
  services: PruningServices,
  remove: (db: Db, before: number, limit: number) => Promise<number>,
  action?: string,
): Promise<void> {
  const step = ({ db }: Change, before: number) => remove(db, before, ROWS_AT_ONCE);
  return pruneOlderThan(services, services.settings.historyDuration, step, action);
}

/**
 * Forgets the signatures that are stale by every clock that is remembered: another server may go by one of them, and
 * this one may go back. It goes on during a hold, for the last day by this clock, or the table would have no bound.
 */
export async function pruneSignatures(services: PruningServices & Uses<'clock'>): Promise<void> {
  const { isHeld, readings } = await services.timekeeper.beat();
  const now = services.clock.now();
  let from = isHeld ? now - LOOK_AHEAD_MS : 0;
  for (const reading of readings) {
    const stale = { from, before: Math.min(reading, now) - SIGNATURE_MEMORY_MS };
    if (stale.from < stale.before)
      await inSteps(services, ({ db }) => deleteSignaturesBetween(db, stale, ROWS_AT_ONCE));
    from = Math.max(from, reading + LOOK_AHEAD_MS);
  }
}

export const pruneHistory = (services: PruningServices) =>
  pruneLikeHistory(services, deleteHistoryDatedBefore, 'history.prune');

export const pruneTokens = (services: PruningServices) =>
  pruneLikeHistory(services, deleteTokensDatedBefore, 'token.prune');

export async function pruneRequests(services: PruningServices): Promise<void> {
  // An approval that is dated ahead is ended here for good, or it would count once its time came.
  if (!(await services.timekeeper.beat()).isOutvoted) {
    await inSteps(services, (change) => expireLapsed(change, ROWS_AT_ONCE));
    await services.ledger.change(SERVER, ({ db, now }) => forgetApprovalsAfter(db, now + TOLERANCE_MS));
  }
  await pruneLikeHistory(services, deleteRequestsDatedBefore);
}

/** Not audited itself: each such record would need another when its own time came. */
export function pruneAuditTrail(services: PruningServices): Promise<void> {
  const { auditDuration } = services.settings;
  return pruneOlderThan(services, auditDuration, (change, lived) =>
    pruneAudit(change, { lived, time: Math.floor(change.now - auditDuration * 1000) }, ROWS_AT_ONCE),
  );
}
