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

export async function insertOperator(db: Db, operator: OperatorRow, key: OperatorKeyRow): Promise<void> {
  await db.insertInto('operators').values(operator).execute();
  await db.insertInto('operator_keys').values(key).execute();
}
