// Which line a request waits in. What a PIN needs shares none with work that can wait for the pool of readers.
import type { Uses } from '../../domain/uses.js';
import type { Reply, Route } from '../route.js';
import { Lane } from './lane.js';
import { Turns, type Visitor } from './turns.js';

const WAIT_SECONDS = 30;

export class Traffic {
  readonly publicReads: Lane;
  readonly #metrics: Lane;
  readonly #cardChecks: Turns;
  readonly #otherChecks: Turns;
  readonly #cardReads: Turns;

  constructor(services: Uses<'ledger' | 'metrics' | 'stopping'>) {
    const turns = (atOnce: number) => new Turns(services, { atOnce, waitSeconds: WAIT_SECONDS });
    this.publicReads = new Lane(services);
    this.#metrics = new Lane(services);
    this.#cardChecks = turns(128);
    this.#otherChecks = turns(32);
    this.#cardReads = turns(4);
  }

  /** Until its signature has been checked, every request is a stranger's. */
  check<T>(
    { credentials, recognisesOperators }: Route,
    visitor: Visitor,
    work: () => Promise<T>,
  ): Promise<T> {
    if (credentials.includes('public') && !recognisesOperators) return work();
    const isForCards = credentials.every((kind) => kind === 'card');
    return (isForCards ? this.#cardChecks : this.#otherChecks).run(visitor, work);
  }

  answer({ credentials, lane }: Route, visitor: Visitor, handle: () => Promise<Reply>): Promise<Reply> {
    if (!credentials.includes('public') || lane === 'none') return handle();
    if (lane === 'one-card') return this.#cardReads.run(visitor, handle);
    return (lane === 'metrics' ? this.#metrics : this.publicReads).answer(visitor, handle);
  }
}
