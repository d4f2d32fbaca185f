import type { PageQuery } from '../../protocol/schemas/common.js';
import { type Page, readPage } from './paging.js';
import type { Db, NodeCaRow, NodeCertificateRow, VouchRow } from './tables.js';

export function findNodeCa(db: Db): Promise<NodeCaRow | undefined> {
  return db.selectFrom('node_cas').selectAll().orderBy('ordinal', 'desc').limit(1).executeTakeFirst();
}

export async function insertNodeCa(db: Db, ca: NodeCaRow): Promise<void> {
  await db.insertInto('node_cas').values(ca).execute();
}

export function findVouch(db: Db, guid: string): Promise<VouchRow | undefined> {
  return db.selectFrom('vouches').selectAll().where('card', '=', guid).executeTakeFirst();
}

export function listVouchRows(db: Db, page: PageQuery): Promise<Page<VouchRow>> {
  return readPage(db.selectFrom('vouches').selectAll(), page, { by: 'card' });
}

/** A vouch that is there already keeps its certificates. */
export function saveVouch(db: Db, vouch: Omit<VouchRow, 'certified_until'>): Promise<VouchRow> {
  return db
    .insertInto('vouches')
    .values(vouch)
    .onConflict((conflict) => conflict.column('card').doUpdateSet(vouch))
    .returningAll()
    .executeTakeFirstOrThrow();
}

export async function updateVouch(db: Db, guid: string, changes: Partial<VouchRow>): Promise<void> {
  await db.updateTable('vouches').set(changes).where('card', '=', guid).execute();
}

/** The rows of its certificates go with it. */
export function deleteVouch(db: Db, guid: string): Promise<VouchRow | undefined> {
  return db.deleteFrom('vouches').where('card', '=', guid).returningAll().executeTakeFirst();
}

export function findCertificate(
  db: Db,
  guid: string,
  serial: string,
): Promise<NodeCertificateRow | undefined> {
  const ofCard = db.selectFrom('node_certificates').selectAll().where('card', '=', guid);
  return ofCard.where('serial', '=', serial).executeTakeFirst();
}

/** Oldest first. */
export async function issueTimesBetween(
  db: Db,
  guid: string,
  after: number,
  last: number,
): Promise<number[]> {
  const ofCard = db.selectFrom('node_certificates').select('issued').where('card', '=', guid);
  const recent = ofCard.where('issued', '>', after).where('issued', '<=', last);
  return (await recent.orderBy('issued').execute()).map(({ issued }) => issued);
}

export async function insertCertificate(db: Db, certificate: NodeCertificateRow): Promise<void> {
  await db.insertInto('node_certificates').values(certificate).execute();
}

export async function endRenewals(db: Db, guids: string[]): Promise<void> {
  await db.updateTable('node_certificates').set({ renewable: 0 }).where('card', 'in', guids).execute();
}

export async function forgetApprovals(db: Db, guids: string[]): Promise<void> {
  await db.updateTable('vouches').set({ approved: 0 }).where('card', 'in', guids).execute();
}

export async function forgetApprovalsAfter(db: Db, time: number): Promise<void> {
  await db.updateTable('vouches').set({ approved: 0 }).where('approved', '>', time).execute();
}

export async function deleteCertificatesExpiredBy(db: Db, guid: string, time: number): Promise<void> {
  await db.deleteFrom('node_certificates').where('card', '=', guid).where('expires', '<=', time).execute();
}
