import type { AnnouncementRow, Db } from './tables.js';

export async function saveAnnouncement(db: Db, row: AnnouncementRow): Promise<void> {
  await db
    .insertInto('announcements')
    .values(row)
    .onConflict((conflict) => conflict.column('id').doUpdateSet(row))
    .execute();
}

export interface Due {
  now: number;
  /** Nothing is rightly put off for longer, so what is due after this was dated by a wrong clock. */
  latest: number;
  mayRetry: boolean;
}

export function dueAnnouncements(
  db: Db,
  { now, latest, mayRetry }: Due,
  limit: number,
): Promise<AnnouncementRow[]> {
  return db
    .selectFrom('announcements')
    .selectAll()
    .where((eb) => eb('due', '<=', now).or('due', '>', latest))
    .$if(!mayRetry, (query) => query.where('attempts', '=', 0))
    .orderBy('due')
    .limit(limit)
    .execute();
}

export async function postponeAnnouncement(db: Db, id: string, due: number): Promise<void> {
  await db.updateTable('announcements').set({ due }).where('id', '=', id).execute();
}

export async function deleteAnnouncements(db: Db, ids: string[]): Promise<void> {
  if (ids.length > 0) await db.deleteFrom('announcements').where('id', 'in', ids).execute();
}

/** Returns how many went. */
export async function deleteAnnouncementsThrough(db: Db, ordinal: number): Promise<number> {
  const result = await db.deleteFrom('announcements').where('ordinal', '<=', ordinal).executeTakeFirst();
  return Number(result.numDeletedRows);
}
