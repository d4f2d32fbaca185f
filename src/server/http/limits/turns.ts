import { FairQueue } from '../../../common/fair-queue.js';
import { sourceOf } from '../../../common/networks.js';
import { abandoned, type Refusal, unavailable } from '../../domain/errors.js';
import type { Uses } from '../../domain/uses.js';

export interface Visitor {
  address: string;
  hasLeft: () => boolean;
  /** `listener` is called once the reply has been sent, or the connection has closed. */
  onceDone: (listener: () => void) => void;
}

export function shed({ metrics }: Uses<'metrics'>, why: string): Refusal {
  metrics.shed.inc();
  return unavailable(`the server is too busy: ${why}`);
}

/** So many pieces of work at once. The others wait, and their addresses take turns. */
export class Turns {
  readonly #queue = new FairQueue<() => boolean>();
  #running = 0;

  constructor(
    private readonly services: Uses<'metrics' | 'stopping'>,
    private readonly limits: { atOnce: number; waitSeconds: number },
  ) {}

  async run<T>(visitor: Visitor, work: () => Promise<T>): Promise<T> {
    await this.enter(visitor);
    try {
      return await work();
    } finally {
      this.leave();
    }
  }

  /** Call `leave` once for each time that this resolves. */
  enter({ address, hasLeft }: Visitor): Promise<void> {
    if (this.#running < this.limits.atOnce) {
      this.#running++;
      return Promise.resolve();
    }
    const source = sourceOf(address);
    const { waitSeconds } = this.limits;
    return new Promise((resolve, reject) => {
      const takeOver = () => {
        clearTimeout(timer);
        const isThere = !hasLeft();
        if (isThere) resolve();
        else reject(abandoned(this.services.stopping));
        return isThere;
      };
      const timer = setTimeout(() => {
        this.#queue.delete(source, takeOver);
        reject(shed(this.services, `the request had no turn within ${waitSeconds} s`));
      }, waitSeconds * 1000).unref();
      this.#queue.add(source, takeOver);
    });
  }

  leave(): void {
    for (let next = this.#queue.shift(); next; next = this.#queue.shift()) if (next()) return;
    this.#running--;
  }
}
