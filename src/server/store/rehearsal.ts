import { readHead, updateHead } from './audit.js';
import type { Db } from './tables.js';

/** More than a release writes, so that a disk with room for this has room for that. */
const PADDING = ' '.repeat(8192);

/** Writes to each table that a PIN release does, and leaves them as they were. Call it with the write lock held. */
export async function rehearseRelease(db: Db): Promise<void> {
  const head = await readHead(db);
  // No record has this number, and no signature this id.
  const [sequence, id] = [-1, 'rehearsal'];
  const record = { time: 0, actor: '', address: null, action: '', subject: null, request_id: null, hash: '' };
  await db.insertInto('spent_signatures').values({ id, address: null }).execute();
  await db
    .insertInto('audit')
    .values({ ...record, sequence, detail: PADDING })
    .execute();
  await db.deleteFrom('audit').where('sequence', '=', sequence).execute();
  await db.deleteFrom('spent_signatures').where('id', '=', id).execute();
  await updateHead(db, { sequence: head.sequence });
}
