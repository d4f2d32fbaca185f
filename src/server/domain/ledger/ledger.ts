// Every write goes through here. Requests that arrive together share one transaction, and so one flush to disk.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Clock } from '../../../common/clock.js';
import { lockHead } from '../../store/audit.js';
import { findCard, findCards } from '../../store/cards.js';
import { spendSignatures, wasSignedBefore } from '../../store/signatures.js';
import type { Store } from '../../store/store.js';
import type { CardRow, Db } from '../../store/tables.js';
import { confirmOperator } from '../operators/permissions.js';
import type { Caller } from '../callers/caller.js';
import { appendAudit, Change } from './change.js';
import { badCredentials, notFound, unavailable } from '../errors.js';
import type { MasterKeys } from './master-keys.js';
import { type Job, WaitingLine } from './waiting-line.js';
import { lull } from './lull.js';
import { refuseIfLocked } from '../release/gate.js';

const MAX_GROUP = 256;
/** A group's PINs wait for its changes, so it takes no further one after this. */
const CHANGES_MS = 100;

type Admit = (change: Change, card: CardRow | undefined) => unknown;
type Mutate = (change: Change) => Promise<unknown>;

/** What a group has done so far. Nobody hears of it before the commit. */
interface Group {
  db: Db;
  /** Signatures that are dated before this may have been spent and forgotten. */
  restored: number;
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
async function admitAll(group: Group, jobs: Job<Admit>[]): Promise<void> {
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
      // Not as a bad credential: a node whose clock is a little slow only has to try again.
      if (caller.signature && wasSignedBefore(caller.signature, group.restored))
        throw unavailable('the database was restored after the signed date: sign the request afresh');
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

async function mutate(group: Group, { caller, work, resolve, reject }: Job<Mutate>): Promise<void> {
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
  readonly #admissions = new WaitingLine<Admit>();
  readonly #mutations = new WaitingLine<Mutate>();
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

  get isBusy(): boolean {
    return this.#draining !== undefined;
  }

  #enqueue<Work>(line: WaitingLine<Work>, caller: Caller, work: Work): Promise<unknown> {
    const outcome = line.join(caller, work);
    this.#draining ??= this.#drain();
    return outcome;
  }

  async #drain(): Promise<void> {
    do {
      if (Math.max(this.#admissions.size, this.#mutations.size) < MAX_GROUP) await lull();
      // Lets newer requests reach the verifier's thread, which then has work while this one waits for the disk.
      await nextTurn();
      await this.#commit();
    } while (this.#admissions.size + this.#mutations.size > 0);
    this.#draining = undefined;
  }

  /** Changes go first, so that a lock stops the PIN releases that were queued with it. */
  async #fill(group: Group, taken: Job<unknown>[]): Promise<void> {
    const ends = performance.now() + CHANGES_MS;
    for (const job of this.#mutations.take(MAX_GROUP)) {
      taken.push(job);
      await mutate(group, job);
      if (performance.now() >= ends) break;
    }
    if (group.kept.some((change) => change.entries.length > 0)) group.replies.push(...this.#listeners);
    const admissions = [...this.#admissions.take(MAX_GROUP)];
    taken.push(...admissions);
    await admitAll(group, admissions);
  }

  /** Jobs stay in line until the lock is held, so that one whose time runs out has surely changed nothing. */
  async #commit(): Promise<void> {
    const replies: Group['replies'] = [];
    const taken: Job<unknown>[] = [];
    const progress = { committing: false };
    try {
      await this.#store.writer.transaction().execute(async (db) => {
        const head = await lockHead(this.#store, db);
        const keys = await this.#masterKeys.keysFor(head);
        const now = this.#clock.now();
        // A restore under a clock that was ahead must not turn every node away.
        const restored = head.restored && head.restored <= now ? head.restored : 0;
        const begin = (caller: Caller) => new Change(db, keys, now, caller);
        const group: Group = { db, restored, begin, kept: [], replies };
        await this.#fill(group, taken);
        const entries = group.kept.flatMap((change) => change.entries);
        await appendAudit(db, keys, head, entries);
        progress.committing = true;
      });
    } catch (cause) {
      // A commit that reports failure may still have happened, which `unavailable` would deny.
      const error = progress.committing
        ? cause
        : unavailable('the server cannot write to its database', cause);
      // If the lock was not to be had, those in line had better try another server.
      const failed = taken.length > 0 ? taken : [...this.#admissions.take(), ...this.#mutations.take()];
      for (const { reject } of failed) reject(error);
      return;
    }
    for (const reply of replies) reply();
  }
}
