import { backOff } from '../../common/back-off.js';
import type { Clock } from '../../common/clock.js';
import { hasCode } from '../../common/errors.js';
import { TRANSIENT } from '../daemon.js';

/** What may mend by itself during a boot. Another card can appear on the bus before the node's own. */
export const isWorthWaitingFor = (error: unknown) =>
  hasCode(error, ...TRANSIENT, 'WrongCard', 'PcscTimeout', 'PcscFailed', 'NodeBusy', 'ApprovalRequired');

export const retryDelay = (failures: number) => backOff({ first: 250, longest: 5000 }, failures);

/**
 * Calls `expire` after `seconds`, unless that is 0 or `signal` aborts first.
 * It sleeps and never reads the time, because a boot is when the clock gets set.
 */
export function whenTimeIsUp(clock: Clock, seconds: number, signal: AbortSignal, expire: () => void): void {
  if (seconds > 0) clock.sleep(seconds * 1000, signal).then(expire, () => undefined);
}
