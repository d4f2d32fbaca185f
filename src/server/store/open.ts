import type { OpenOptions, Store } from './store.js';

export const isPostgresUrl = (location: string) => /^postgres(ql)?:\/\//i.test(location);

// Node finds a module again without reading the disk only for the file that first asked for it, so all are asked for here.
const sqlite = () => import('./sqlite.js');
const postgres = () => import('./postgres.js');
export const postgresUrls = () => import('./postgres-url.js');

/** For a process that is about to lose the right to read them. One that fails says so when it is used. */
export async function loadDrivers(): Promise<void> {
  await Promise.allSettled([
    sqlite().then(({ loadAddon }) => loadAddon()),
    postgres().then(({ loadPasswordReader }) => loadPasswordReader()),
    postgresUrls(),
  ]);
}

/** `location` is a PostgreSQL URL or the path of a SQLite file. */
export async function openStore(location: string, options: OpenOptions = {}): Promise<Store> {
  if (isPostgresUrl(location)) return (await postgres()).openPostgres(location, options);
  return (await sqlite()).openSqlite(location, options);
}
