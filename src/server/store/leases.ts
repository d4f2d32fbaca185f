import type { Db, LeaseRow } from './tables.js';

export function findLease(db: Db, name: string): Promise<LeaseRow | undefined> {
  return db.selectFrom('leases').selectAll().where('name', '=', name).executeTakeFirst();
}

export async function saveLease(db: Db, lease: LeaseRow): Promise<void> {
  await db
    .insertInto('leases')
    .values(lease)
    .onConflict((conflict) => conflict.column('name').doUpdateSet(lease))
    .execute();
}
