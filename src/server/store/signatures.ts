import { prepared } from './prepared.js';
import type { Db, SpentSignatureRow } from './tables.js';

/** Fixed in width, so that text order is time order. */
const timePrefix = (time: number) =>
  Math.max(0, Math.floor(time / 1000))
    .toString(16)
    .padStart(10, '0');

export const signatureRowId = (signedAt: number, identity: Buffer) =>
  timePrefix(signedAt) + identity.toString('hex', 0, 16);

const insertUnused = prepared((db, rows: SpentSignatureRow[]) =>
  db
    .insertInto('spent_signatures')
    .values(rows)
    .onConflict((conflict) => conflict.doNothing())
    .returning('id'),
);

/** Records signatures as used. Returns those of `rows` that were not used before, or may be used again. */
export async function spendSignatures(db: Db, rows: SpentSignatureRow[]): Promise<Set<SpentSignatureRow>> {
  if (rows.length === 0) return new Set();
  const inserted = await insertUnused(db, rows);
  const unclaimed = new Set(inserted.map(({ id }) => id));
  // Of two equal signatures in one call, only the first finds its id.
  const accepted = new Set(rows.filter(({ id }) => unclaimed.delete(id)));
  const repeats = rows.filter((row) => row.address !== null && !accepted.has(row));
  if (repeats.length === 0) return accepted;
  const ids = repeats.map(({ id }) => id);
  const firstUses = await db.selectFrom('spent_signatures').selectAll().where('id', 'in', ids).execute();
  const addresses = new Map(firstUses.map(({ id, address }) => [id, address]));
  for (const row of repeats) if (addresses.get(row.id) === row.address) accepted.add(row);
  return accepted;
}

/** Returns how many went, which is at most `limit`. */
export async function deleteSignaturesBetween(
  db: Db,
  { from, before }: { from: number; before: number },
  limit: number,
): Promise<number> {
  const old = db
    .selectFrom('spent_signatures')
    .select('id')
    .where('id', '>=', timePrefix(from))
    .where('id', '<', timePrefix(before))
    .limit(limit);
  const result = await db.deleteFrom('spent_signatures').where('id', 'in', old).executeTakeFirst();
  return Number(result.numDeletedRows);
}

export const wasSignedBefore = ({ id }: SpentSignatureRow, time: number) => id < timePrefix(time);

export function signaturesSince(db: Db, time: number): Promise<SpentSignatureRow[]> {
  return db.selectFrom('spent_signatures').selectAll().where('id', '>=', timePrefix(time)).execute();
}
