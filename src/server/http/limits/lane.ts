// Work that anybody can ask for. It is done one piece at a time, addresses in turn, with rests in which PINs pass.
import { setTimeout as sleep } from 'node:timers/promises';
import { sourceOf } from '../../../common/networks.js';
import type { Uses } from '../../domain/uses.js';
import type { Reply } from '../route.js';
import { Allowance } from './allowance.js';
import { shed, Turns, type Visitor } from './turns.js';

const WAITING = { each: 256, total: 4096 };
const UNREAD_BYTES = { each: 16 * 1024 * 1024, total: 64 * 1024 * 1024 };
/** Clients give up after ten seconds. */
const WAIT_SECONDS = 5;
/** A timer is too coarse for less. */
const SHORTEST_REST_MS = 5;
/** Work that took longer was mostly waiting for the database. */
const LONGEST_REST_MS = 250;
/** So the lane has half of the time on an idle server, and a fifth on a busy one. */
const RESTS_WHILE_BUSY = 4;

type LaneServices = Uses<'ledger' | 'metrics' | 'stopping'>;

export class Lane {
  readonly #turns: Turns;
  readonly #waiting = new Allowance(WAITING);
  readonly #unread = new Allowance(UNREAD_BYTES);
  #restOwed = 0;

  constructor(private readonly services: LaneServices) {
    this.#turns = new Turns(services, { atOnce: 1, waitSeconds: WAIT_SECONDS });
  }

  /** The reply is written out within its turn, and counts against its address until it has been read. */
  answer(visitor: Visitor, handle: () => Promise<Reply>): Promise<Reply> {
    const source = sourceOf(visitor.address);
    return this.inTurn(visitor, async () => {
      if (this.#unread.isUsedUp(source)) throw shed(this.services, 'too many replies have yet to be read');
      const { body, ...reply } = await handle();
      if (body !== undefined) reply.json = JSON.stringify(body);
      visitor.onceDone(this.#unread.hold(source, (reply.json ?? reply.text ?? '').length));
      return reply;
    });
  }

  async inTurn<T>(visitor: Visitor, work: () => Promise<T>): Promise<T> {
    const source = sourceOf(visitor.address);
    if (this.#waiting.isUsedUp(source)) throw shed(this.services, 'too many unsigned requests are waiting');
    await this.#turns.enter(visitor).finally(this.#waiting.hold(source));
    const started = performance.now();
    try {
      return await work();
    } finally {
      this.#restOwed += performance.now() - started;
      void this.#rest().then(() => this.#turns.leave());
    }
  }

  async #rest(): Promise<void> {
    if (this.#restOwed < SHORTEST_REST_MS) return;
    const length = Math.min(this.#restOwed, LONGEST_REST_MS);
    this.#restOwed = 0;
    let rests = 0;
    do await sleep(length);
    while (++rests < RESTS_WHILE_BUSY && this.services.ledger.isBusy);
  }
}
