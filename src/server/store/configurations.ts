import type { PageQuery } from '../../protocol/schemas/common.js';
import { type Page, readPage } from './paging.js';
import { nextOrdinal } from './store.js';
import type { ConfigurationRow, Db } from './tables.js';

const all = (db: Db) => db.selectFrom('configurations').selectAll();

/** By its own UUID, or by the one that Triton's nodes derive. */
export function findConfiguration(db: Db, uuid: string): Promise<ConfigurationRow | undefined> {
  return all(db)
    .where((eb) => eb('uuid', '=', uuid).or('triton_uuid', '=', uuid))
    .executeTakeFirst();
}

/** By UUID. */
export async function findConfigurations(db: Db, uuids: string[]): Promise<Map<string, ConfigurationRow>> {
  if (uuids.length === 0) return new Map();
  const rows = await all(db).where('uuid', 'in', uuids).execute();
  return new Map(rows.map((row) => [row.uuid, row]));
}

/** Those that are staged or active. */
export function configurationsInService(db: Db): Promise<ConfigurationRow[]> {
  return all(db).where('staged', 'is not', null).where('expired', 'is', null).orderBy('ordinal').execute();
}

export function listConfigurationRows(db: Db, page: PageQuery): Promise<Page<ConfigurationRow>> {
  return readPage(all(db), page, { by: 'ordinal', numeric: true });
}

export async function insertConfiguration(
  db: Db,
  configuration: Omit<ConfigurationRow, 'ordinal'>,
): Promise<ConfigurationRow> {
  const row = { ...configuration, ordinal: await nextOrdinal(db, 'configurations') };
  await db.insertInto('configurations').values(row).execute();
  return row;
}

/** The cards whose staged or active token is of this configuration. */
export function usersOfConfiguration(db: Db, uuid: string) {
  return db
    .selectFrom('recovery_tokens')
    .innerJoin('cards', 'cards.guid', 'recovery_tokens.card')
    .select(['guid', 'cn_uuid', 'activated'])
    .where('configuration', '=', uuid)
    .where('staged', 'is not', null)
    .where('expired', 'is', null)
    .orderBy('guid')
    .execute();
}
