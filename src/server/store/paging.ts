import type { SelectQueryBuilder } from 'kysely';
import { sql } from 'kysely';
import { KbmError } from '../../common/errors.js';
import type { PageQuery } from '../../protocol/schemas/common.js';

export interface Page<T> {
  items: T[];
  /** Set if there is more. */
  cursor: string | undefined;
}

export function mapPage<T, U>({ items, cursor }: Page<T>, convert: (item: T) => U): Page<U> {
  return { items: items.map(convert), cursor };
}

export const badCursor = () =>
  new KbmError('InvalidArgument', 'cursor must be the Next-Cursor header of the previous page');

export interface PageOrder<Result> {
  /** A unique, indexed column, so that a late page costs no more than the first. */
  by: keyof Result & string;
  numeric?: boolean;
  descending?: boolean;
}

export async function readPage<Database, Table extends keyof Database, Result>(
  query: SelectQueryBuilder<Database, Table, Result>,
  { limit, offset, cursor }: PageQuery,
  { by, numeric = false, descending = false }: PageOrder<Result>,
): Promise<Page<Result>> {
  if (cursor !== undefined) {
    if (numeric && !/^\d{1,15}$/.test(cursor)) throw badCursor();
    query = query.where(sql.ref(by), descending ? '<' : '>', numeric ? Number(cursor) : cursor);
  }
  const rows = await query
    .orderBy(sql.ref(by), descending ? 'desc' : 'asc')
    .limit(limit + 1)
    .offset(offset)
    .execute();
  const items = rows.slice(0, limit) as Result[];
  return { items, cursor: rows.length > limit ? String(items.at(-1)?.[by]) : undefined };
}
