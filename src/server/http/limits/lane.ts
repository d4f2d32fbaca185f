// Work that anybody can ask for. It is done one piece at a time, addresses in turn, with rests in which PINs pass.
import { setTimeout as sleep } from 'node:timers/promises';
import { FairQueue } from '../../../common/fair-queue.js';
import { sourceOf } from '../../../common/networks.js';
import { abandoned, unavailable } from '../../domain/errors.js';
import type { Uses } from '../../domain/uses.js';
import type { Reply } from '../route.js';
import { Allowance } from './allowance.js';

const WAITING = { each: 256, total: 4096 };
const UNREAD_BYTES = { each: 16 * 1024 * 1024, total: 64 * 1024 * 1024 };
/** Clients give up after ten seconds. */
const LONGEST_WAIT_MS = 5000;
/** A timer is too coarse for less. */
const SHORTEST_REST_MS = 5;
/** Work that took longer was mostly waiting for the database. */
const LONGEST_REST_MS = 250;
/** So the lane has half of the time on an idle server, and a fifth on a busy one. */
const RESTS_WHILE_BUSY = 4;

export interface Visitor {
  address: string;
  hasLeft: () => boolean;
  /** `listener` is called once the reply has been sent, or the connection has closed. */
  onceDone: (listener: () => void) => void;
}

type LaneServices = Uses<'ledger' | 'metrics' | 'stopping'>;

export class Lane {
  readonly #queue = new FairQueue<() => Promise<void>>();
  readonly #waiting = new Allowance(WAITING);
  readonly #unread = new Allowance(UNREAD_BYTES);
  #isRunning = false;
  #restOwed = 0;

  constructor(private readonly services: LaneServices) {}

  /** The reply is written out within its turn, and counts against its address until it has been read. */
  answer(visitor: Visitor, handle: () => Promise<Reply>): Promise<Reply> {
    const source = sourceOf(visitor.address);
    return this.inTurn(visitor, async () => {
      if (this.#unread.isUsedUp(source)) throw this.#shed('too many replies have yet to be read');
      const { body, ...reply } = await handle();
      if (body !== undefined) reply.json = JSON.stringify(body);
      visitor.onceDone(this.#unread.hold(source, (reply.json ?? reply.text ?? '').length));
      return reply;
    });
  }

  inTurn<T>({ address, hasLeft }: Visitor, work: () => Promise<T>): Promise<T> {
    const source = sourceOf(address);
    if (this.#waiting.isUsedUp(source)) return Promise.reject(this.#shed('too many are waiting'));
    const leaveLine = this.#waiting.hold(source);
    return new Promise((resolve, reject) => {
      const turn = async () => {
        clearTimeout(timer);
        leaveLine();
        if (hasLeft()) reject(abandoned(this.services.stopping));
        else await work().then(resolve, reject);
      };
      const timer = setTimeout(() => {
        this.#queue.delete(source, turn);
        leaveLine();
        reject(this.#shed(`it had no turn within ${LONGEST_WAIT_MS / 1000} s`));
      }, LONGEST_WAIT_MS);
      this.#queue.add(source, turn);
      if (!this.#isRunning) void this.#run();
    });
  }

  #shed(why: string): Error {
    this.services.metrics.shed.inc();
    return unavailable(`the server is too busy for a request that needs no signature: ${why}`);
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    for (let turn = this.#queue.shift(); turn; turn = this.#queue.shift()) {
      const started = performance.now();
      await turn();
      this.#restOwed += performance.now() - started;
      if (this.#restOwed >= SHORTEST_REST_MS) await this.#rest();
    }
    this.#isRunning = false;
  }

  async #rest(): Promise<void> {
    const length = Math.min(this.#restOwed, LONGEST_REST_MS);
    this.#restOwed = 0;
    let rests = 0;
    do await sleep(length);
    while (++rests < RESTS_WHILE_BUSY && this.services.ledger.isBusy);
  }
}
