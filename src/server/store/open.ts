import type { Store } from './store.js';

export const isPostgresUrl = (location: string) => /^postgres(ql)?:\/\//i.test(location);

/** `location` is a PostgreSQL URL or the path of a SQLite file, which is made only if `create` is set. */
export async function openStore(location: string, { create = false } = {}): Promise<Store> {
  if (isPostgresUrl(location)) return (await import('./postgres.js')).openPostgres(location);
  return (await import('./sqlite.js')).openSqlite(location, create);
}
