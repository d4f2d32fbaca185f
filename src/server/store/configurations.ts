import { sql } from 'kysely';
import type { PageQuery } from '../../protocol/schemas/common.js';
import { badCursor, type Page, readPage } from './paging.js';
import { prepared } from './prepared.js';
import { nextOrdinal } from './store.js';
import type { ConfigurationRow, Db, TokenRow } from './tables.js';

const all = (db: Db) => db.selectFrom('configurations').selectAll();
const selectConfigurations = prepared((db, uuids: string[]) => all(db).where('uuid', 'in', uuids));

/** By its own UUID, or by the one that Triton's nodes derive. */
export function findConfiguration(db: Db, uuid: string): Promise<ConfigurationRow | undefined> {
  return all(db)
    .where((eb) => eb('uuid', '=', uuid).or('triton_uuid', '=', uuid))
    .executeTakeFirst();
}

/** By UUID. */
export async function findConfigurations(db: Db, uuids: string[]): Promise<Map<string, ConfigurationRow>> {
  if (uuids.length === 0) return new Map();
  const rows = await selectConfigurations(db, uuids);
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

export function newestConfiguration(db: Db): Promise<ConfigurationRow | undefined> {
  return all(db).orderBy('ordinal', 'desc').limit(1).executeTakeFirst();
}

export async function updateConfiguration(db: Db, uuid: string, changes: Partial<ConfigurationRow>) {
  await db.updateTable('configurations').set(changes).where('uuid', '=', uuid).execute();
}

export async function deleteConfigurationRow(db: Db, uuid: string): Promise<void> {
  await db.deleteFrom('configurations').where('uuid', '=', uuid).execute();
}

const tokensOf = (db: Db, uuid: string) => db.selectFrom('recovery_tokens').where('configuration', '=', uuid);

/** Unexpired ones that have had a token. */
export function configurationsOnceUsed(db: Db): Promise<ConfigurationRow[]> {
  return all(db)
    .where('expired', 'is', null)
    .where(sql<boolean>`exists (select 1 from recovery_tokens where configuration = configurations.uuid)`)
    .orderBy('ordinal')
    .execute();
}

export async function countUsage(db: Db, uuid: string): Promise<{ staged: number; active: number }> {
  const { total, active } = await tokensOf(db, uuid)
    .select(({ fn }) => [fn.count<number>('staged').as('total'), fn.count<number>('activated').as('active')])
    .where('expired', 'is', null)
    .executeTakeFirstOrThrow();
  return { staged: total - active, active };
}

/** A card that is meant to have it, as `role` if that is given. */
export async function findCardMeantFor(db: Db, uuid: string, role?: 'desired_active' | 'desired_staged') {
  const roles = role ? [role] : (['desired_active', 'desired_staged'] as const);
  const query = db.selectFrom('cards').where((eb) => eb.or(roles.map((each) => eb(each, '=', uuid))));
  return (await query.select('guid').limit(1).executeTakeFirst())?.guid;
}

/** A card that may have it on a disk. */
export async function findCardWithToken(db: Db, uuid: string): Promise<string | undefined> {
  const query = tokensOf(db, uuid).select('card').where('expired', 'is', null);
  return (await query.limit(1).executeTakeFirst())?.card;
}

/** The cards that have none of `uuids` in that state, or a later one: how many, and one of them. */
export function cardsLacking(db: Db, uuids: string[], state: 'staged' | 'activated') {
  return db
    .selectFrom('cards')
    .select(({ fn }) => [fn.countAll<number>().as('count'), fn.min('cn_uuid').as('example')])
    .where(
      sql<boolean>`not exists (
        select 1 from recovery_tokens where card = guid and configuration in (${sql.join(uuids)})
        and expired is null and ${sql.ref(state)} is not null)`,
    )
    .executeTakeFirstOrThrow();
}

/** By card. The cursor is a GUID and an ordinal. */
export async function listTokenRows(db: Db, uuid: string, page: PageQuery): Promise<Page<TokenRow>> {
  const [, card = '', ordinal = '0'] = /^([0-9A-F]{32})\.(\d{1,9})$/.exec(page.cursor ?? '') ?? [];
  if (page.cursor !== undefined && !card) throw badCursor();
  const rows = await tokensOf(db, uuid)
    .selectAll()
    .where(sql<boolean>`(card, ordinal) > (${card}, ${Number(ordinal)})`)
    .orderBy('card')
    .orderBy('ordinal')
    .limit(page.limit + 1)
    .offset(page.offset)
    .execute();
  const last = rows.length > page.limit ? rows[page.limit - 1] : undefined;
  return { items: rows.slice(0, page.limit), cursor: last && `${last.card}.${last.ordinal}` };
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
