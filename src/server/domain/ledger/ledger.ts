// Every write goes through here. Requests that arrive together share one transaction, and so one flush to disk.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Clock } from '../../../common/clock.js';
import { lockHead } from '../../store/audit.js';
import { findCard, findCards } from '../../store/cards.js';
import { spendSignatures } from '../../store/signatures.js';
import type { Store } from '../../store/store.js';
import type { CardRow, Db } from '../../store/tables.js';
import { confirmOperator } from '../operators/permissions.js';
import type { Caller } from '../callers/caller.js';
import { appendAudit, Change } from './change.js';
import { badCredentials, notFound, unavailable } from '../errors.js';
import type { MasterKeys } from './master-keys.js';
import { lull } from './lull.js';
import { refuseIfLocked } from '../release/gate.js';

const MAX_GROUP = 256;
const MAX_WAITING = 50_000;

interface Job<Work> {
  caller: Caller;
  work: Work;
  resolve: (value: unknown) => void;
  reject: (error: unknown) => void;
}

type Admission = Job<(change: Change, card: CardRow | undefined) => unknown>;
type Mutation = Job<(change: Change) => Promise<unknown>>;

/** What a group has done so far. Nobody hears of it before the commit. */
interface Group {
  db: Db;
  begin(caller: Caller): Change;
  kept: Change[];
  replies: (() => void)[];
}

/** `card` is the one that has the caller's GUID now. */
function confirmCard(caller: Caller, card: CardRow | undefined): void {
  if (caller.kind === 'card' && card?.auth_key !== caller.authKey) throw notFound(`card ${caller.guid}`);
  if (caller.kind !== 'new-card' || card?.auth_key === caller.authKey) refuseIfLocked(card);
}

/** The signature was checked before the lock was taken. The card or the operator may have gone since. */
async function confirmCaller({ db, caller, now }: Change): Promise<void> {
  if ('guid' in caller) confirmCard(caller, await findCard(db, caller.guid));
  if (caller.kind === 'operator') await confirmOperator(db, caller, now);
}

/** Two statements, however many requests there are. */
async function admitAll(group: Group, jobs: Admission[]): Promise<void> {
  const fresh = await spendSignatures(
    group.db,
    jobs.flatMap(({ caller }) => caller.signature ?? []),
  );
  const cards = await findCards(
    group.db,
    jobs.flatMap(({ caller }) => ('guid' in caller ? caller.guid : [])),
  );
  for (const { caller, work, resolve, reject } of jobs) {
    try {
      if (caller.signature && !fresh.has(caller.signature))
        throw badCredentials('the signature has been used before: sign each request afresh', 'Replayed');
      const card = 'guid' in caller ? cards.get(caller.guid) : undefined;
      confirmCard(caller, card);
      const change = group.begin(caller);
      const value = work(change, caller.kind === 'card' ? card : undefined);
      group.kept.push(change);
      group.replies.push(() => resolve(value));
    } catch (error) {
      group.replies.push(() => reject(error));
    }
  }
}

async function mutate(group: Group, { caller, work, resolve, reject }: Mutation): Promise<void> {
  await sql`savepoint change`.execute(group.db);
  try {
    const change = group.begin(caller);
    await confirmCaller(change);
    const value = await work(change);
    await sql`release savepoint change`.execute(group.db);
    group.kept.push(change);
    group.replies.push(() => resolve(value));
  } catch (error) {
    try {
      await sql`rollback to savepoint change`.execute(group.db);
    } catch {
      // The whole transaction is lost, and the first error says why.
      throw error;
    }
    await sql`release savepoint change`.execute(group.db);
    group.replies.push(() => reject(error));
  }
}

export class Ledger {
  readonly #store: Store;
  readonly #masterKeys: MasterKeys;
  readonly #clock: Clock;
  readonly #admissions: Admission[] = [];
  readonly #mutations: Mutation[] = [];
  readonly #listeners: (() => void)[] = [];
  #draining: Promise<void> | undefined;

  constructor(store: Store, masterKeys: MasterKeys, clock: Clock) {
    this.#store = store;
    this.#masterKeys = masterKeys;
    this.#clock = clock;
  }

  /**
   * Spends the caller's signature, and runs `work`, which may add audit records but no statements.
   * A caller that is a card comes with its row as it stands under the lock.
   */
  admit<T>(caller: Caller, work: (change: Change, card: CardRow | undefined) => T): Promise<T> {
    return this.#enqueue(this.#admissions, caller, work) as Promise<T>;
  }

  /**
   * Runs `work` with its audit records, all or nothing, and resolves once that is durable.
   * Every other write waits for it: it must use only `change.db`, and never the network or this ledger.
   */
  change<T>(caller: Caller, work: (change: Change) => Promise<T>): Promise<T> {
    return this.#enqueue(this.#mutations, caller, work) as Promise<T>;
  }

  /** `listener` is called after this server commits a `change` that has audit records. */
  onChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  /** Resolves once nothing is waiting. */
  async settle(): Promise<void> {
    await this.#draining;
  }

  #enqueue<Work>(queue: Job<Work>[], caller: Caller, work: Work): Promise<unknown> {
    if (queue.length >= MAX_WAITING) return Promise.reject(unavailable('the server is overloaded'));
    return new Promise((resolve, reject) => {
      queue.push({ caller, work, resolve, reject });
      this.#draining ??= this.#drain();
    });
  }

  async #drain(): Promise<void> {
    do {
      if (Math.max(this.#admissions.length, this.#mutations.length) < MAX_GROUP) await lull();
      // Lets newer requests reach the verifier's thread, which then has work while this one waits for the disk.
      await nextTurn();
      await this.#commit(this.#admissions.splice(0, MAX_GROUP), this.#mutations.splice(0, MAX_GROUP));
    } while (this.#admissions.length + this.#mutations.length > 0);
    this.#draining = undefined;
  }

  async #commit(admissions: Admission[], mutations: Mutation[]): Promise<void> {
    const replies: Group['replies'] = [];
    const progress = { committing: false };
    try {
      await this.#store.writer.transaction().execute(async (db) => {
        const head = await lockHead(this.#store, db);
        const keys = await this.#masterKeys.keysFor(head);
        const now = this.#clock.now();
        const group: Group = { db, begin: (caller) => new Change(db, keys, now, caller), kept: [], replies };
        // Changes go first, so that a lock stops the PIN releases that were queued with it.
        for (const mutation of mutations) await mutate(group, mutation);
        if (group.kept.some((change) => change.entries.length > 0)) replies.push(...this.#listeners);
        await admitAll(group, admissions);
        const entries = group.kept.flatMap((change) => change.entries);
        await appendAudit(db, keys, head, entries);
        progress.committing = true;
      });
    } catch (cause) {
      // A commit that reports failure may still have happened, which `unavailable` would deny.
      const error = progress.committing
        ? cause
        : unavailable('the server cannot write to its database', cause);
      for (const { reject } of [...admissions, ...mutations]) reject(error);
      return;
    }
    for (const reply of replies) reply();
  }
}
