import { sql } from 'kysely';
import type { ListRequestsQuery, RequestState } from '../../protocol/schemas/release.js';
import { TOLERANCE_MS } from './clocks.js';
import { type Page, readPage } from './paging.js';
import type { Db, RequestRow } from './tables.js';

/** A request in one of these lapses at its `expires`, whether or not the row says so yet. */
export const OPEN_STATES: RequestState[] = ['PENDING', 'ACCEPTED'];

/** One that was opened or decided at a time that has yet to come has lapsed too. */
const hasLapsed = (now: number) =>
  sql<boolean>`(expires <= ${now} or coalesce(decided, created) > ${now + TOLERANCE_MS})`;

const all = (db: Db) => db.selectFrom('requests').selectAll();

export function findRequests(db: Db, ids: string[]): Promise<RequestRow[]> {
  return all(db).where('id', 'in', ids).orderBy('ordinal').execute();
}

export function latestRequest(
  db: Db,
  of: 'card' | 'cn_uuid',
  value: string,
): Promise<RequestRow | undefined> {
  return all(db).where(of, '=', value).orderBy('ordinal', 'desc').limit(1).executeTakeFirst();
}

export function listRequestRows(db: Db, filter: ListRequestsQuery, now: number): Promise<Page<RequestRow>> {
  const { state, pivtoken } = filter;
  let query = all(db);
  if (pivtoken) query = query.where('card', '=', pivtoken);
  if (state === 'EXPIRED') {
    query = query.where((eb) =>
      eb('state', '=', state).or(eb('state', 'in', OPEN_STATES).and(hasLapsed(now))),
    );
  } else if (state) {
    query = query.where('state', '=', state);
    if (OPEN_STATES.includes(state)) query = query.where((eb) => eb.not(hasLapsed(now)));
  }
  return readPage(query, filter, { by: 'ordinal', numeric: true });
}

export function lapsedRequests(db: Db, now: number, limit: number): Promise<RequestRow[]> {
  return all(db).where('state', 'in', OPEN_STATES).where(hasLapsed(now)).limit(limit).execute();
}

export async function insertRequest(db: Db, request: RequestRow): Promise<void> {
  await db.insertInto('requests').values(request).execute();
}

/** Changes the rows that it is given too. */
export async function updateRequests(
  db: Db,
  rows: RequestRow[],
  changes: Partial<RequestRow>,
): Promise<void> {
  if (rows.length === 0) return;
  const ids = rows.map(({ id }) => id);
  await db.updateTable('requests').set(changes).where('id', 'in', ids).execute();
  for (const row of rows) Object.assign(row, changes);
}

/** Returns how many went, which is at most `limit`. */
export async function deleteRequestsDatedBefore(db: Db, lived: number, limit: number): Promise<number> {
  const old = db.selectFrom('requests').select('id').where('dated', '<', lived).limit(limit);
  return Number((await db.deleteFrom('requests').where('id', 'in', old).executeTakeFirst()).numDeletedRows);
}
