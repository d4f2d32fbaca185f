import { setTimeout } from 'node:timers/promises';

export interface Clock {
  /** Milliseconds since 1970. */
  now(): number;
  /** Whole milliseconds of running, which setting the time does not move. A clock that is never set needs none. */
  uptime?(): number;
  /** Rejects as soon as `signal` aborts. */
  sleep(milliseconds: number, signal?: AbortSignal): Promise<void>;
}

/** A faulty timer or a hypervisor can make even the monotonic clock leap. A server reads it every second. */
const LONGEST_STEP_MS = 60_000;

const running = { total: 0, lastRead: performance.now() };

export const systemClock: Clock = {
  now: () => Date.now(),
  uptime() {
    const reading = performance.now();
    running.total += Math.min(Math.max(0, reading - running.lastRead), LONGEST_STEP_MS);
    running.lastRead = reading;
    return Math.floor(running.total);
  },
  sleep: (milliseconds, signal) => setTimeout(milliseconds, undefined, { signal }),
};

export const uptimeOf = (clock: Clock): number => clock.uptime?.() ?? clock.now();
