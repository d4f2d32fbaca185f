// The part of a transition that no request prompts: time limits, and CNAPI. One server at a time does it.
import { explain } from '../../../common/errors.js';
import { isAhead, TOLERANCE_MS } from '../../store/clocks.js';
import { findLease, saveLease } from '../../store/leases.js';
import type { Db, LeaseRow, NodeRow, TransitionRow } from '../../store/tables.js';
import {
  markWaitingSilent,
  nodesToDispatch,
  nodesWithTasks,
  overdueNodes,
  type Recent,
} from '../../store/transition-nodes.js';
import { getTransition, restartTransitionTimers, transitionsWithWork } from '../../store/transitions.js';
import { SERVER } from '../callers/caller.js';
import { requireCard } from '../cards/require-card.js';
import type { Change } from '../ledger/change.js';
import type { Uses } from '../uses.js';
import { Cnapi } from './cnapi.js';
import { Coalesced } from '../../../common/coalesced.js';
import { CnapiTask, NO_TASK } from './cnapi-tasks.js';
import { freePlaces, givePlace, markSilent, type Part, settle } from './progress.js';

const LEASE = 'transitions';
const LEASE_MS = 10_000;
/** Small enough that PIN releases hardly wait behind one step. */
const NODES_AT_ONCE = 200;

async function partOf(db: Db, node: NodeRow): Promise<Part> {
  return {
    card: await requireCard(db, node.card),
    node,
    transition: await getTransition(db, node.transition),
  };
}

const hasLapsed = ({ expires }: LeaseRow, now: number) => expires <= now || isAhead(expires, now);

type DriverServices = Uses<
  'clock' | 'ledger' | 'log' | 'random' | 'settings' | 'stopping' | 'store' | 'timekeeper'
>;

export class Driver {
  readonly #services: DriverServices;
  readonly #name: string;
  readonly #cnapi: Cnapi | undefined;
  readonly #dispatches = new Map<string, Promise<void>>();
  readonly #dispatcher = new Coalesced(() => this.#dispatchMore());

  constructor(services: DriverServices) {
    const { settings, random, ledger, stopping } = services;
    this.#services = services;
    this.#name = random(8).toString('hex');
    this.#cnapi = settings.cnapiUrl && new Cnapi(settings.cnapiUrl, stopping);
    if (this.#cnapi) ledger.onChange(() => stopping.aborted || this.#dispatcher.request());
  }

  async tick(): Promise<void> {
    const { store, ledger } = this.#services;
    const transitions = await transitionsWithWork(store.reader);
    const isTimed = transitions.some(({ state, working }) => state === 'running' || working > 0);
    if (isTimed && (await this.#mayLead())) {
      const tasks = await ledger.change(SERVER, async (change) => {
        if (!(await this.#takeLease(change))) return [];
        await this.#enforceTimeLimits(change);
        return this.#cnapi ? nodesWithTasks(change.db) : [];
      });
      for (const { card } of tasks) this.#dispatch(card);
    }
    if (this.#cnapi) await this.#dispatcher.run();
  }

  async settle(): Promise<void> {
    await this.#dispatcher.settle();
    await Promise.all(this.#dispatches.values());
  }

  /**
   * Nothing is overdue until the clocks have agreed for a whole timeout. From then on, whatever another clock dated
   * is at least that old, even if it lies ahead.
   */
  #recent(now: number): Recent {
    const timeout = this.#services.settings.transitionTimeout * 1000;
    if (this.#services.timekeeper.reckon().agreedFor < timeout)
      return { after: -1, last: Number.MAX_SAFE_INTEGER };
    return { after: Math.floor(now - timeout), last: now + TOLERANCE_MS };
  }

  async #mayLead(): Promise<boolean> {
    const lease = await findLease(this.#services.store.reader, LEASE);
    return !lease || lease.holder === this.#name || hasLapsed(lease, this.#services.clock.now());
  }

  async #takeLease(change: Change): Promise<boolean> {
    const { db, now } = change;
    // To servers whose clocks disagree, each other's lease has always lapsed.
    if (this.#services.timekeeper.reckon().isOutvoted) return false;
    const lease = await findLease(db, LEASE);
    if (lease && lease.holder !== this.#name) {
      if (!hasLapsed(lease, now)) return false;
      // The nodes may have had no server to talk to.
      await restartTransitionTimers(db, now);
      change.record('lease.take', LEASE, { from: lease.holder, to: this.#name });
    }
    if (lease?.holder !== this.#name || lease.expires - now < LEASE_MS * 0.7 || hasLapsed(lease, now))
      await saveLease(db, { name: LEASE, holder: this.#name, expires: now + LEASE_MS });
    return true;
  }

  async #enforceTimeLimits(change: Change): Promise<void> {
    const { db } = change;
    const recent = this.#recent(change.now);
    for (const node of await overdueNodes(db, recent, NODES_AT_ONCE))
      await markSilent(change, await partOf(db, node));
    for (const transition of await transitionsWithWork(db)) {
      const { state, progressed } = transition;
      if (state === 'running' && (progressed <= recent.after || progressed > recent.last))
        await this.#giveUp(change, transition);
    }
  }

  /** A place has been free all that time, so the nodes that did not take it are not listening. */
  async #giveUp(change: Change, transition: TransitionRow): Promise<void> {
    const { waiting, silent, sequence } = transition;
    if (waiting > 0 && freePlaces(transition) > 0) {
      Object.assign(transition, { waiting: 0, silent: silent + waiting, sequence: sequence + 1 });
      await markWaitingSilent(change.db, transition);
    }
    await settle(change, transition, true);
  }

  async #dueForDispatch(db: Db, now: number): Promise<NodeRow[]> {
    const nodes: NodeRow[] = [];
    for (const transition of await transitionsWithWork(db)) {
      const limit = Math.min(freePlaces(transition), NODES_AT_ONCE);
      nodes.push(...(await nodesToDispatch(db, transition.ordinal, this.#recent(now), limit)));
    }
    return nodes;
  }

  async #dispatchMore(): Promise<void> {
    const { store, ledger, clock } = this.#services;
    if ((await this.#dueForDispatch(store.reader, clock.now())).length === 0 || !(await this.#mayLead()))
      return;
    const admitted = await ledger.change(SERVER, async (change) => {
      const nodes = (await this.#takeLease(change)) ? await this.#dueForDispatch(change.db, change.now) : [];
      for (const node of nodes) await givePlace(change, await partOf(change.db, node), NO_TASK);
      return nodes;
    });
    for (const { card } of admitted) this.#dispatch(card);
  }

  #dispatch(guid: string): void {
    if (!this.#cnapi || this.#dispatches.has(guid)) return;
    const running = new CnapiTask(this.#services, this.#cnapi, guid, (change) => this.#takeLease(change))
      .run()
      .catch((error: unknown) => this.#services.log.error({ card: guid }, explain(error)))
      .finally(() => this.#dispatches.delete(guid));
    this.#dispatches.set(guid, running);
  }
}
