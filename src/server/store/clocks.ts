import { MAX_SKEW_MS } from '../../protocol/signature-verify.js';
import type { ClockRow, Db } from './tables.js';

/** Clocks that are closer than this agree. It is what a signature's date is allowed too. */
export const TOLERANCE_MS = MAX_SKEW_MS;

/** Whether something is said to have happened at a time that has yet to come. One of the two clocks was wrong. */
export const isAhead = (time: number, now: number) => time > now + TOLERANCE_MS;

export function readClocks(db: Db): Promise<ClockRow[]> {
  return db.selectFrom('clocks').selectAll().execute();
}

export async function saveClock(db: Db, clock: ClockRow): Promise<void> {
  await db
    .insertInto('clocks')
    .values(clock)
    .onConflict((conflict) => conflict.column('skew').doUpdateSet(clock))
    .execute();
}

export async function deleteClocksSeenBefore(db: Db, lived: number): Promise<void> {
  await db.deleteFrom('clocks').where('seen', '<', lived).execute();
}
