import type { ListCardsQuery } from '../../protocol/schemas/cards.js';
import { type Page, readPage } from './paging.js';
import { prepared } from './prepared.js';
import type { CardRow, Db } from './tables.js';

const PUBLIC_COLUMNS = ['guid', 'cn_uuid', 'pubkeys', 'attested_by', 'model', 'serial', 'created'] as const;
export type PublicCardRow = Pick<CardRow, (typeof PUBLIC_COLUMNS)[number]>;

const selectCards = prepared((db, guids: string[]) =>
  db.selectFrom('cards').selectAll().where('guid', 'in', guids),
);
const selectAuthKeys = prepared((db, guids: string[]) =>
  db.selectFrom('cards').select(['guid', 'auth_key']).where('guid', 'in', guids),
);

export async function findCard(db: Db, guid: string): Promise<CardRow | undefined> {
  return (await selectCards(db, [guid]))[0];
}

export function findCardOfNode(db: Db, cnUuid: string): Promise<CardRow | undefined> {
  return db.selectFrom('cards').selectAll().where('cn_uuid', '=', cnUuid).executeTakeFirst();
}

/** The card that `ca` vouched for as having this serial. */
export function findAttestedCard(db: Db, ca: string, serial: string): Promise<CardRow | undefined> {
  const attested = db.selectFrom('cards').selectAll().where('serial_attested', '=', 1);
  return attested.where('serial', '=', serial).where('attested_by', '=', ca).executeTakeFirst();
}

/** By GUID. */
export async function findCards(db: Db, guids: string[]): Promise<Map<string, CardRow>> {
  if (guids.length === 0) return new Map();
  const rows = await selectCards(db, guids);
  return new Map(rows.map((row) => [row.guid, row]));
}

/** By GUID. */
export async function findAuthKeys(db: Db, guids: string[]): Promise<Map<string, string>> {
  const rows = await selectAuthKeys(db, guids);
  return new Map(rows.map(({ guid, auth_key }) => [guid, auth_key]));
}

export async function listCardRows(db: Db, filter: ListCardsQuery): Promise<Page<PublicCardRow>> {
  const nodes = (filter.cn_uuid ?? filter.uuids) && [...(filter.cn_uuid ?? []), ...(filter.uuids ?? [])];
  if (nodes?.length === 0 || filter.guid?.length === 0) return { items: [], cursor: undefined };
  let query = db.selectFrom('cards').select(PUBLIC_COLUMNS);
  if (nodes) query = query.where('cn_uuid', 'in', nodes);
  if (filter.guid) query = query.where('guid', 'in', filter.guid);
  if (filter.serial !== undefined) query = query.where('serial', '=', filter.serial);
  return readPage(query, filter, { by: 'guid' });
}

export async function countCards(db: Db): Promise<number> {
  const query = db.selectFrom('cards').select(({ fn }) => fn.countAll<number>().as('count'));
  return (await query.executeTakeFirstOrThrow()).count;
}

export async function insertCard(db: Db, card: CardRow): Promise<void> {
  await db.insertInto('cards').values(card).execute();
}

export async function updateCard(db: Db, guid: string, changes: Partial<CardRow>): Promise<void> {
  await db.updateTable('cards').set(changes).where('guid', '=', guid).execute();
}

/** Its tokens go with it. */
/** Leaves the mark of a later poll alone. */
export async function endListening(db: Db, guid: string, until: number): Promise<void> {
  const card = db.updateTable('cards').where('guid', '=', guid);
  await card.where('listening_until', '=', until).set({ listening_until: null }).execute();
}

export async function deleteCardRow(db: Db, guid: string): Promise<void> {
  await db.deleteFrom('cards').where('guid', '=', guid).execute();
}
