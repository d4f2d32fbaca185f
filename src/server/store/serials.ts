import type { PageQuery } from '../../protocol/schemas/common.js';
import { type Page, readPage } from './paging.js';
import { nextOrdinal } from './store.js';
import type { Db, SerialRangeRow } from './tables.js';

export type NewSerialRange = Omit<SerialRangeRow, 'ordinal'>;

export function findSameRange(db: Db, range: NewSerialRange): Promise<SerialRangeRow | undefined> {
  const { ca_key, first_serial, last_serial, allow } = range;
  const query = db.selectFrom('serial_ranges').selectAll();
  return query.where((eb) => eb.and({ ca_key, first_serial, last_serial, allow })).executeTakeFirst();
}

export async function insertRange(db: Db, range: NewSerialRange): Promise<void> {
  const ordinal = await nextOrdinal(db, 'serial_ranges');
  await db
    .insertInto('serial_ranges')
    .values({ ...range, ordinal })
    .execute();
}

export function listRangeRows(db: Db, page: PageQuery): Promise<Page<SerialRangeRow>> {
  return readPage(db.selectFrom('serial_ranges').selectAll(), page, { by: 'ordinal', numeric: true });
}

export function deleteRange(db: Db, uuid: string): Promise<SerialRangeRow | undefined> {
  return db.deleteFrom('serial_ranges').where('uuid', '=', uuid).returningAll().executeTakeFirst();
}

/** A range of any of these CAs that holds the serial: a denying one if there is one. */
export function findDecidingRange(
  db: Db,
  caKeys: string[],
  serial: number,
): Promise<SerialRangeRow | undefined> {
  return db
    .selectFrom('serial_ranges')
    .selectAll()
    .where('ca_key', 'in', caKeys)
    .where('first_serial', '<=', serial)
    .where('last_serial', '>=', serial)
    .orderBy('allow')
    .limit(1)
    .executeTakeFirst();
}
