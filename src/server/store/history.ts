import type { ListHistoryQuery } from '../../protocol/schemas/cards.js';
import { type Page, readPage } from './paging.js';
import { nextOrdinal } from './store.js';
import type { Db, HistoryRow } from './tables.js';

export type HistorySummaryRow = Omit<HistoryRow, 'sealed_record' | 'successor_token'>;

/** Entries that are too old are left out here, so that it does not matter when pruning last ran. `since` is a lived time. */
const kept = (db: Db, since: number) =>
  db.selectFrom('card_history').where((eb) => eb('dated', 'is', null).or('dated', '>=', since));

const summaries = (db: Db, since: number) =>
  kept(db, since).select([
    'ordinal',
    'guid',
    'cn_uuid',
    'created',
    'deleted',
    'comment',
    'replaced_by',
    'summary',
  ]);

export async function insertHistory(db: Db, entry: Omit<HistoryRow, 'ordinal'>): Promise<void> {
  const ordinal = await nextOrdinal(db, 'card_history');
  await db
    .insertInto('card_history')
    .values({ ...entry, ordinal })
    .execute();
}

export function listHistoryRows(
  db: Db,
  since: number,
  filter: ListHistoryQuery,
): Promise<Page<HistorySummaryRow>> {
  let query = summaries(db, since);
  if (filter.guid) query = query.where('guid', '=', filter.guid);
  if (filter.cn_uuid) query = query.where('cn_uuid', '=', filter.cn_uuid);
  return readPage(query, filter, { by: 'ordinal', numeric: true });
}

/** The two newest entries of a card, or of those in which it was live at the time `at`. */
export function latestHistory(
  db: Db,
  since: number,
  guid: string,
  at?: [number, number],
): Promise<HistoryRow[]> {
  let query = kept(db, since).selectAll().where('guid', '=', guid);
  if (at) {
    // Either end may be the later one, if the clock was put back in between.
    query = query
      .where((eb) => eb('deleted', '>=', at[0]).or('created', '>=', at[0]))
      .where((eb) => eb('created', '<=', at[1]).or('deleted', '<=', at[1]));
  }
  return query.orderBy('ordinal', 'desc').limit(2).execute();
}

export async function closeReplacement(db: Db, guid: string): Promise<void> {
  await db.updateTable('card_history').set({ successor_token: null }).where('guid', '=', guid).execute();
}

/** Returns how many went, which is at most `limit`. */
export async function deleteHistoryDatedBefore(db: Db, lived: number, limit: number): Promise<number> {
  const old = db.selectFrom('card_history').select('ordinal').where('dated', '<', lived).limit(limit);
  const result = await db.deleteFrom('card_history').where('ordinal', 'in', old).executeTakeFirst();
  return Number(result.numDeletedRows);
}
