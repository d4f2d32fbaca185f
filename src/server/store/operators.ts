import type { KeyObject } from 'node:crypto';
import { formatSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import type { Role } from '../../protocol/roles.js';
import type { PageQuery } from '../../protocol/schemas/common.js';
import { readPage } from './paging.js';
import type { AuthenticatorRow, Db, OperatorKeyRow, OperatorRow } from './tables.js';

export type OperatorKey = Pick<OperatorRow, 'name' | 'role'> &
  Pick<OperatorKeyRow, 'fingerprint' | 'public_key'> &
  Pick<AuthenticatorRow, 'enrolled'>;

const keys = (db: Db) =>
  db
    .selectFrom('operator_keys')
    .innerJoin('operators', 'operators.name', 'operator_keys.operator')
    .leftJoin('authenticators', 'authenticators.operator', 'operators.name')
    .select(['name', 'role', 'enrolled', 'fingerprint', 'public_key']);

/** By either form of fingerprint. */
export function findOperatorKey(db: Db, fingerprint: string): Promise<OperatorKey | undefined> {
  return keys(db)
    .where((eb) => eb('fingerprint', '=', fingerprint).or('md5_fingerprint', '=', fingerprint))
    .executeTakeFirst();
}

export function oldestOperatorKeys(db: Db, limit: number): Promise<OperatorKey[]> {
  return keys(db).orderBy('operator_keys.created').orderBy('fingerprint').limit(limit).execute();
}

const operators = (db: Db) =>
  db
    .selectFrom('operators')
    .leftJoin('authenticators', 'authenticators.operator', 'operators.name')
    .select(['name', 'role', 'created', 'enrolled']);

export type OperatorState = OperatorRow & Pick<AuthenticatorRow, 'enrolled'>;

export function findOperator(db: Db, name: string): Promise<OperatorState | undefined> {
  return operators(db).where('name', '=', name).executeTakeFirst();
}

export const listOperatorRows = (db: Db, page: PageQuery) => readPage(operators(db), page, { by: 'name' });

export async function keysOfOperators(db: Db, names: string[]): Promise<OperatorKeyRow[]> {
  if (names.length === 0) return [];
  const rows = db.selectFrom('operator_keys').selectAll().where('operator', 'in', names);
  return rows.orderBy('created').orderBy('fingerprint').execute();
}

export async function someAdminHasKey(db: Db): Promise<boolean> {
  return (await keys(db).where('role', '=', 'admin').limit(1).executeTakeFirst()) !== undefined;
}

export async function insertOperator(db: Db, operator: OperatorRow): Promise<void> {
  await db.insertInto('operators').values(operator).execute();
}

export async function updateRole(db: Db, name: string, role: Role): Promise<void> {
  await db.updateTable('operators').set({ role }).where('name', '=', name).execute();
}

/** The operator's keys, tokens and authenticator go too. */
export async function deleteOperator(db: Db, name: string): Promise<void> {
  await db.deleteFrom('operators').where('name', '=', name).execute();
}

export async function insertOperatorKey(db: Db, operator: string, key: KeyObject, created: number) {
  const fingerprints = { fingerprint: sshFingerprint(key), md5_fingerprint: sshFingerprint(key, 'md5') };
  await db
    .insertInto('operator_keys')
    .values({ ...fingerprints, operator, public_key: formatSshKey(key), created })
    .execute();
}

export async function deleteOperatorKey(db: Db, fingerprint: string): Promise<void> {
  await db.deleteFrom('operator_keys').where('fingerprint', '=', fingerprint).execute();
}
