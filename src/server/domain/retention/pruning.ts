import { deleteHistoryBefore } from '../../store/history.js';
import { deleteRequestsEndedBefore } from '../../store/requests.js';
import { deleteSignaturesBefore } from '../../store/signatures.js';
import { deleteTokensExpiredBefore } from '../../store/recovery-tokens.js';
import { pruneAudit } from '../audit/trail.js';
import { SERVER } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import { historyStart } from '../cards/history.js';
import { expireLapsed } from '../release/requests.js';
import type { Uses } from '../uses.js';

/** A signature is fresh for five minutes. The rest is for servers whose clocks disagree. */
const SIGNATURE_MEMORY_MS = 900_000;
/** Small enough that PIN releases hardly wait behind one step. */
const ROWS_AT_ONCE = 2000;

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

export const pruneSignatures = (services: Uses<'ledger' | 'stopping'>) =>
  inSteps(services, ({ db, now }) => deleteSignaturesBefore(db, now - SIGNATURE_MEMORY_MS, ROWS_AT_ONCE));

export const pruneHistory = (services: Uses<'clock' | 'ledger' | 'settings' | 'stopping'>) =>
  inSteps(
    services,
    ({ db }) => deleteHistoryBefore(db, historyStart(services), ROWS_AT_ONCE),
    'history.prune',
  );

export const pruneTokens = (services: Uses<'clock' | 'ledger' | 'settings' | 'stopping'>) =>
  inSteps(
    services,
    ({ db }) => deleteTokensExpiredBefore(db, historyStart(services), ROWS_AT_ONCE),
    'token.prune',
  );

export async function pruneRequests(
  services: Uses<'clock' | 'ledger' | 'settings' | 'stopping'>,
): Promise<void> {
  await inSteps(services, (change) => expireLapsed(change, ROWS_AT_ONCE));
  await inSteps(services, ({ db }) => deleteRequestsEndedBefore(db, historyStart(services), ROWS_AT_ONCE));
}

/** Not audited itself: each such record would need another when its own time came. */
export const pruneAuditTrail = (services: Uses<'ledger' | 'settings' | 'stopping'>) =>
  inSteps(services, (change) =>
    pruneAudit(change, change.now - services.settings.auditDuration * 1000, ROWS_AT_ONCE),
  );
