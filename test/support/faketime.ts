// A wrong clock for a real executable, through libfaketime. A suite that uses it needs 'faketime'.
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LIBFAKETIME } from './needs.js';
import { scratchFolder } from './scratch.js';

/** A server counts at most a minute of any one step of its monotonic clock. */
const STEP_MS = 50_000;

/**
 * Give it as `clock` to `startServerProcess`, or its `env` to any program. Requests are then signed by it, as by
 * a node that has taken the server's time. It starts `offset` milliseconds from the true time.
 * With `monotonic`, the program's timers move with it: use `pass` then, and not `set`.
 */
export function fakeClock({ offset = 0, monotonic = false } = {}) {
  const file = join(scratchFolder(), 'faketime');
  function set(milliseconds) {
    offset = Math.round(milliseconds / 1000) * 1000;
    // The program reads the file whenever it reads the time, and must never find half of it.
    writeFileSync(`${file}.new`, `${offset < 0 ? '' : '+'}${offset / 1000}\n`);
    renameSync(`${file}.new`, file);
  }
  set(offset);
  return {
    env: {
      LD_PRELOAD: LIBFAKETIME,
      FAKETIME_TIMESTAMP_FILE: file,
      FAKETIME_NO_CACHE: '1',
      FAKETIME_DONT_FAKE_MONOTONIC: monotonic ? '0' : '1',
      NO_FAKE_STAT: '1',
    },
    now: () => Date.now() + offset,
    /** Sets the clock, at once, to this far from the true time. 0 puts it right. */
    set,
    /** Lets `server` live through at least this much time. */
    async pass(milliseconds, server) {
      for (let left = milliseconds; left > 0; left -= STEP_MS) {
        set(offset + STEP_MS);
        // The gauge reads the clock. The connection is new, because an idle one has just timed out.
        await server.request('GET', '/metrics', { agent: false });
      }
    },
  };
}
