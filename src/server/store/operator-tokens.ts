import type { PageQuery } from '../../protocol/schemas/common.js';
import { readPage } from './paging.js';
import type { Db, OperatorTokenRow } from './tables.js';

/** Each comes with its owner's present role and enrolment. */
const tokens = (db: Db) =>
  db
    .selectFrom('operator_tokens')
    .innerJoin('operators', 'operators.name', 'operator_tokens.operator')
    .leftJoin('authenticators', 'authenticators.operator', 'operators.name')
    .selectAll('operator_tokens')
    .select(['operators.role as owner_role', 'enrolled']);

export const findOperatorToken = (db: Db, uuid: string) =>
  tokens(db).where('uuid', '=', uuid).executeTakeFirst();

export type OwnedToken = NonNullable<Awaited<ReturnType<typeof findOperatorToken>>>;

/** Everybody's, unless `operator` is given. */
export function listOperatorTokenRows(db: Db, operator: string | undefined, page: PageQuery) {
  const query = operator === undefined ? tokens(db) : tokens(db).where('operators.name', '=', operator);
  return readPage(query, page, { by: 'uuid' });
}

export function tokensOfOperator(db: Db, operator: string): Promise<OperatorTokenRow[]> {
  return db.selectFrom('operator_tokens').selectAll().where('operator', '=', operator).execute();
}

export async function insertOperatorToken(db: Db, row: OperatorTokenRow): Promise<void> {
  await db.insertInto('operator_tokens').values(row).execute();
}

export async function deleteOperatorTokens(db: Db, uuids: string[]): Promise<void> {
  if (uuids.length > 0) await db.deleteFrom('operator_tokens').where('uuid', 'in', uuids).execute();
}
