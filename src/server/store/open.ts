import type { OpenOptions, Store } from './store.js';

export const isPostgresUrl = (location: string) => /^postgres(ql)?:\/\//i.test(location);

/** `location` is a PostgreSQL URL or the path of a SQLite file. */
export async function openStore(location: string, options: OpenOptions = {}): Promise<Store> {
  if (isPostgresUrl(location)) return (await import('./postgres.js')).openPostgres(location, options);
  return (await import('./sqlite.js')).openSqlite(location, options);
}
