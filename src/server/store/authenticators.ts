import type { AuthenticatorRow, Db } from './tables.js';

export function findAuthenticator(db: Db, operator: string): Promise<AuthenticatorRow | undefined> {
  return db.selectFrom('authenticators').selectAll().where('operator', '=', operator).executeTakeFirst();
}

export async function saveAuthenticator(db: Db, row: AuthenticatorRow): Promise<void> {
  await db
    .insertInto('authenticators')
    .values(row)
    .onConflict((conflict) => conflict.column('operator').doUpdateSet(row))
    .execute();
}

export async function deleteAuthenticator(db: Db, operator: string): Promise<void> {
  await db.deleteFrom('authenticators').where('operator', '=', operator).execute();
}
