import { type Clock, systemClock } from '../common/clock.js';
import { hasCode } from '../common/errors.js';

export interface BusyOptions {
  /** How long to wait for another program to let go of the card, in milliseconds. */
  busyTimeout?: number;
  clock?: Clock;
}

export const DEFAULT_BUSY_TIMEOUT = 10_000;
const FIRST_PAUSE = 20;
const LONGEST_PAUSE = 250;

/** Repeats `attempt` while it throws ReaderBusy. It adds up its pauses, as the clock may be stepped at boot. */
export async function retryWhileBusy<T>(
  attempt: () => Promise<T> | T,
  { busyTimeout = DEFAULT_BUSY_TIMEOUT, clock = systemClock }: BusyOptions,
): Promise<T> {
  for (let waited = 0; ; ) {
    try {
      return await attempt();
    } catch (error) {
      if (!hasCode(error, 'ReaderBusy') || waited >= busyTimeout) throw error;
    }
    const pause = Math.min(FIRST_PAUSE + waited, LONGEST_PAUSE, busyTimeout - waited);
    await clock.sleep(pause);
    waited += pause;
  }
}
