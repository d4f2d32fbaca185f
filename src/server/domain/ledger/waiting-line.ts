// Work that waits for the ledger. Addresses take turns, and every job is answered in time.
import { KbmError } from '../../../common/errors.js';
import { FairQueue } from '../../../common/fair-queue.js';
import { sourceOf } from '../../../common/networks.js';
import type { Caller } from '../callers/caller.js';
import { unavailable } from '../errors.js';

const MAX_WAITING = 50_000;
const LONGEST_WAIT_SECONDS = 30;

export interface Job<Work> {
  caller: Caller;
  work: Work;
  resolve: (value: unknown) => void;
  reject: (error: unknown) => void;
}

function tooLate(hadBegun: boolean): Error {
  const time = `within ${LONGEST_WAIT_SECONDS} s`;
  return hadBegun
    ? new KbmError('DatabaseUnavailable', `the database did not confirm a write ${time}, and may yet keep it`)
    : unavailable(`the server could not write to its database ${time}`);
}

export class WaitingLine<Work> {
  readonly #queue = new FairQueue<Job<Work>>();

  get size(): number {
    return this.#queue.size;
  }

  /** Settles as whoever takes the job decides, or when its time is up. */
  async join(caller: Caller, work: Work): Promise<unknown> {
    if (this.size >= MAX_WAITING) throw unavailable('the server is overloaded');
    const source = sourceOf(caller.address ?? '');
    let timer: NodeJS.Timeout | undefined;
    try {
      return await new Promise((resolve, reject) => {
        const job = { caller, work, resolve, reject };
        this.#queue.add(source, job);
        const giveUp = () => reject(tooLate(!this.#queue.delete(source, job)));
        timer = setTimeout(giveUp, LONGEST_WAIT_SECONDS * 1000);
      });
    } finally {
      clearTimeout(timer);
    }
  }

  /** Each leaves the line only as it is asked for. */
  *take(most = Infinity): Generator<Job<Work>> {
    for (let count = 0; count < most; count++) {
      const job = this.#queue.shift();
      if (!job) return;
      yield job;
    }
  }
}
