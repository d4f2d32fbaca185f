import type { PageQuery } from '../../protocol/schemas/common.js';
import { readPage } from './paging.js';
import type { Db, PolicyMarkRow } from './tables.js';

export function allMarks(db: Db): Promise<PolicyMarkRow[]> {
  return db.selectFrom('policy_marks').selectAll().execute();
}

/** Every card's policy, with all that its marks are made from. */
export function allCardPolicies(db: Db) {
  return db
    .selectFrom('cards')
    .select(['guid', 'cn_uuid', 'auth_key', 'attested_by', 'serial', 'serial_attested', 'policy'])
    .execute();
}

export function findMarks(db: Db, marks: string[]): Promise<PolicyMarkRow[]> {
  return db.selectFrom('policy_marks').selectAll().where('mark', 'in', marks).execute();
}

export function marksLeftBy(db: Db, guid: string): Promise<PolicyMarkRow[]> {
  return db.selectFrom('policy_marks').selectAll().where('card', '=', guid).execute();
}

export async function deleteMarks(db: Db, marks: string[]): Promise<void> {
  if (marks.length > 0) await db.deleteFrom('policy_marks').where('mark', 'in', marks).execute();
}

export async function saveMarks(db: Db, marks: string[], left: Omit<PolicyMarkRow, 'mark'>): Promise<void> {
  if (marks.length === 0) return;
  await db
    .insertInto('policy_marks')
    .values(marks.map((mark) => ({ mark, ...left })))
    .onConflict((conflict) => conflict.column('mark').doUpdateSet(left))
    .execute();
}

const withKey = (db: Db, keyId: string) =>
  db.selectFrom('cards').select(['guid', 'policy']).where('key_id', '=', keyId);

/** One key can be registered under several GUIDs. */
export function oldestCardWithKey(db: Db, keyId: string) {
  return withKey(db, keyId).orderBy('created').limit(1).executeTakeFirst();
}

export function restrictedCardsWithKey(db: Db, keyId: string) {
  return withKey(db, keyId).where('policy', 'in', ['approval', 'locked']).execute();
}

export function listCardsWithPolicy(db: Db, page: PageQuery) {
  const query = db.selectFrom('cards').select(['guid', 'cn_uuid', 'policy']).where('policy', 'is not', null);
  return readPage(query, page, { by: 'guid' });
}
