import type { ListAuditQuery } from '../../protocol/schemas/audit.js';
import { type Page, readPage } from './paging.js';
import { prepared } from './prepared.js';
import type { Store } from './store.js';
import type { AuditRow, Db, HeadRow, Span } from './tables.js';

/** Keeps a statement under both engines' limits on parameters. */
const ROWS_PER_INSERT = 1000;

const selectHead = prepared((db) => db.selectFrom('head').selectAll());
const selectHeadForUpdate = prepared((db) => db.selectFrom('head').selectAll().forUpdate());
const setChainEnd = prepared((db, [sequence, link]: [number, string]) =>
  db.updateTable('head').set({ sequence, link }),
);
const insertRecords = prepared((db, rows: AuditRow[]) => db.insertInto('audit').values(rows));

function onlyHead([head]: HeadRow[]): HeadRow {
  if (!head) throw new Error('the table "head" has lost its row');
  return head;
}

export const readHead = (db: Db): Promise<HeadRow> => selectHead(db, []).then(onlyHead);

/** Makes this transaction the only writer, on any server, until it ends. */
export function lockHead({ engine }: Store, db: Db): Promise<HeadRow> {
  return engine === 'sqlite' ? readHead(db) : selectHeadForUpdate(db, []).then(onlyHead);
}

export async function insertHead(db: Db, head: HeadRow): Promise<void> {
  await db.insertInto('head').values(head).execute();
}

export async function updateHead(db: Db, changes: Partial<HeadRow>): Promise<void> {
  await db.updateTable('head').set(changes).execute();
}

/** Adds records, and moves the head to where the chain ends with them. */
export async function appendAuditRows(
  db: Db,
  rows: AuditRow[],
  end: Pick<HeadRow, 'sequence' | 'link'>,
): Promise<void> {
  for (let start = 0; start < rows.length; start += ROWS_PER_INSERT)
    await insertRecords(db, rows.slice(start, start + ROWS_PER_INSERT));
  await setChainEnd(db, [end.sequence, end.link]);
}

export function auditRowsAfter(db: Db, sequence: number, limit: number): Promise<AuditRow[]> {
  const later = db.selectFrom('audit').selectAll().where('sequence', '>', sequence);
  return later.orderBy('sequence').limit(limit).execute();
}

/** The first record after `sequence` that bears a time before `time`, and whose span ended before `lived`. */
export function nextOldAuditRow(
  db: Db,
  sequence: number,
  { time, lived }: Omit<Span, 'since'>,
): Promise<AuditRow | undefined> {
  const spans = db.selectFrom('audit_spans').where('lived', '<', lived);
  return db
    .selectFrom('audit')
    .selectAll()
    .where('sequence', '>', sequence)
    .where('sequence', '<=', spans.select('sequence').orderBy('since', 'desc').limit(1))
    .where('time', '<', time)
    .orderBy('sequence')
    .limit(1)
    .executeTakeFirst();
}

/** The lowest or highest sequence number that is stored. */
export async function auditEdge(db: Db, edge: 'min' | 'max'): Promise<number | undefined> {
  const query = db.selectFrom('audit').select(({ fn }) => fn[edge]<number | null>('sequence').as('sequence'));
  return (await query.executeTakeFirst())?.sequence ?? undefined;
}

export async function deleteAuditThrough(db: Db, sequence: number): Promise<void> {
  await db.deleteFrom('audit').where('sequence', '<=', sequence).execute();
}

export function listAuditRows(db: Db, filter: ListAuditQuery): Promise<Page<AuditRow>> {
  let query = db.selectFrom('audit').selectAll();
  for (const column of ['actor', 'action', 'subject'] as const) {
    if (filter[column] !== undefined) query = query.where(column, '=', filter[column]);
  }
  if (filter.since) query = query.where('time', '>=', Date.parse(filter.since));
  if (filter.until) query = query.where('time', '<=', Date.parse(filter.until));
  return readPage(query, filter, { by: 'sequence', numeric: true, descending: filter.order === 'newest' });
}

/** The actions in a range of records, with their subjects, but for those `ignored`. */
export function auditedBetween(db: Db, after: number, last: number, ignored: string[]) {
  return db
    .selectFrom('audit')
    .select(['action', 'subject'])
    .where('sequence', '>', after)
    .where('sequence', '<=', last)
    .where('action', 'not in', ignored)
    .execute();
}
