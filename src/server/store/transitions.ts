import { sql } from 'kysely';
import type { WatchQuery } from '../../protocol/schemas/configurations.js';
import { nextOrdinal } from './store.js';
import type { ConfigurationRow, Db, TransitionRow } from './tables.js';

const all = (db: Db) => db.selectFrom('transitions').selectAll();
const current = (db: Db) => all(db).where('superseded', '=', 0);

export function getTransition(db: Db, ordinal: number): Promise<TransitionRow> {
  return all(db).where('ordinal', '=', ordinal).executeTakeFirstOrThrow();
}

/** The last one for the whole fleet, whether or not it has ended. */
export function fleetTransition(db: Db): Promise<TransitionRow | undefined> {
  return current(db).where('card', 'is', null).executeTakeFirst();
}

/** Those that are running or stalled, oldest first. */
export function openTransitions(db: Db): Promise<TransitionRow[]> {
  return current(db).where('ended', 'is', null).orderBy('ordinal').execute();
}

/** Those with nodes that are not done. One that has ended may still have some. */
export function transitionsWithWork(db: Db): Promise<TransitionRow[]> {
  return current(db).where(sql`waiting + working + failed + silent`, '>', 0).execute();
}

export function latestTransition(
  db: Db,
  { uuid, created }: ConfigurationRow,
  { transition: name, id }: WatchQuery = {},
): Promise<TransitionRow | undefined> {
  // Older ones belong to the same template before it was removed.
  let query = all(db).where('configuration', '=', uuid).where('created', '>=', created);
  if (name) query = query.where('name', '=', name);
  if (id) query = query.where('ordinal', '=', id);
  return query.orderBy('ordinal', 'desc').limit(1).executeTakeFirst();
}

export async function insertTransition(
  db: Db,
  transition: Omit<TransitionRow, 'ordinal'>,
): Promise<TransitionRow> {
  const row = { ...transition, ordinal: await nextOrdinal(db, 'transitions') };
  await db.insertInto('transitions').values(row).execute();
  return row;
}

export async function saveTransition(db: Db, { ordinal, ...row }: TransitionRow): Promise<void> {
  await db.updateTable('transitions').set(row).where('ordinal', '=', ordinal).execute();
}

export async function supersedeTransitions(db: Db): Promise<void> {
  await db.updateTable('transitions').set({ superseded: 1 }).where('superseded', '=', 0).execute();
}

/** Gives running transitions their full time again. */
export async function restartTransitionTimers(db: Db, now: number): Promise<void> {
  await db.updateTable('transitions').set({ progressed: now }).where('state', '=', 'running').execute();
}
