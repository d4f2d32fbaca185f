// The nodes that are waiting on this server. The audit trail tells which of them a change concerns,
// whichever server made it, so one read serves them all.
import { auditedBetween, readHead } from '../../store/audit.js';
import { fleetTransition } from '../../store/transitions.js';
import type { Uses } from '../uses.js';
import { Coalesced } from '../../../common/coalesced.js';
import { freePlaces } from './progress.js';

/** More than one, because the connection of a node that lost power lingers. */
const MAX_PER_CARD = 4;
const OF_NO_CONCERN = ['pin.release', 'token.release', 'credential.refuse', 'card.locked-out', 'node.silent'];
const OF_CONCERN_TO_ALL = ['transition.start', 'transition.update'];

export interface Poller {
  /** Newer requests of the same card have taken its room, and it should answer now. */
  isEvicted: boolean;
  /** Ends early if anything that may concern the card has happened since the last wait, or since `open`. */
  wait(milliseconds: number, wantsPlace: boolean): Promise<void>;
  wake(): void;
  close(): void;
}

type PollersServices = Uses<'clock' | 'ledger' | 'stopping' | 'store'>;

export class Pollers {
  readonly #services: PollersServices;
  readonly #byCard = new Map<string, Set<Poller>>();
  /** Those that may want a place in the fleet's transition, in the order of their turns. */
  readonly #queue = new Set<Poller>();
  /** Woken to take a place, and yet to do so. */
  readonly #offered = new Set<Poller>();
  readonly #refresher = new Coalesced(() => this.#refresh());
  /** The last audit record that has been looked at. */
  #seen: number | undefined;

  constructor(services: PollersServices) {
    this.#services = services;
    services.ledger.onChange(() => this.#refreshSoon());
  }

  /** How many requests are open. */
  get size(): number {
    return [...this.#byCard.values()].reduce((sum, { size }) => sum + size, 0);
  }

  /** Call this before reading the card, so that no change falls between the two. */
  async open(guid: string, signal: AbortSignal): Promise<Poller> {
    if (this.#seen === undefined) await this.refresh();
    const siblings = this.#byCard.get(guid) ?? new Set();
    let woken = new AbortController();
    const wake = () => woken.abort(null);
    const poller: Poller = {
      isEvicted: false,
      wake,
      wait: async (milliseconds, wantsPlace) => {
        if (wantsPlace) this.#queue.add(poller);
        const wasOffered = !woken.signal.aborted && this.#offered.delete(poller);
        if (wantsPlace || wasOffered) this.#refreshSoon();
        // A timer may fire a millisecond early, and the card would then be read for nothing.
        await this.#services.clock.sleep(Math.max(0, milliseconds) + 1, woken.signal).catch(() => undefined);
        woken = new AbortController();
      },
      close: () => {
        signal.removeEventListener('abort', wake);
        if (siblings.delete(poller) && siblings.size === 0) this.#byCard.delete(guid);
        this.#queue.delete(poller);
        if (this.#offered.delete(poller)) this.#refreshSoon();
      },
    };
    signal.addEventListener('abort', wake);
    this.#byCard.set(guid, siblings.add(poller));
    for (const old of [...siblings].slice(0, -MAX_PER_CARD)) {
      old.isEvicted = true;
      old.wake();
    }
    return poller;
  }

  refresh(): Promise<void> {
    return this.#refresher.run();
  }

  settle(): Promise<void> {
    return this.#refresher.settle();
  }

  #refreshSoon(): void {
    if (this.#byCard.size > 0 && !this.#services.stopping.aborted) this.#refresher.request();
  }

  #all(): Poller[] {
    return [...this.#byCard.values()].flatMap((siblings) => [...siblings]);
  }

  async #refresh(): Promise<void> {
    const db = this.#services.store.reader;
    const { sequence } = await readHead(db);
    const seen = this.#seen ?? sequence;
    // The database has been restored.
    if (sequence < seen) for (const poller of this.#all()) poller.wake();
    if (sequence > seen && this.#byCard.size > 0) {
      for (const { action, subject } of await auditedBetween(db, seen, sequence, OF_NO_CONCERN)) {
        if (OF_CONCERN_TO_ALL.includes(action)) for (const poller of this.#all()) this.#queue.add(poller);
        for (const poller of this.#byCard.get(subject ?? '') ?? []) poller.wake();
      }
    }
    this.#seen = sequence;
    if (this.#queue.size > 0) await this.#offerPlaces();
  }

  /** Wakes no more nodes than there are places, so that a freed place costs the same in a fleet of any size. */
  async #offerPlaces(): Promise<void> {
    const transition = await fleetTransition(this.#services.store.reader);
    if (!transition || transition.waiting + transition.failed + transition.silent === 0) return;
    for (const poller of this.#queue) {
      if (this.#offered.size >= freePlaces(transition)) break;
      this.#queue.delete(poller);
      this.#offered.add(poller);
      poller.wake();
    }
  }
}
