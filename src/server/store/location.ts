// What can be said of the "database" setting before anything is opened. pg is loaded only where it is used.
import { looksLikeConnectionString } from '../../common/connection-strings.js';
import { isPostgresUrl } from './open.js';

const NOT_POSTGRES = 'the database is a SQLite file, although its name looks like an address of PostgreSQL';

export async function checkNewLocation(location: string): Promise<void> {
  if (isPostgresUrl(location)) (await import('./postgres-url.js')).refuseFaults(location);
}

export async function locationWarnings(location: string): Promise<string[]> {
  if (!isPostgresUrl(location)) return looksLikeConnectionString(location) ? [NOT_POSTGRES] : [];
  const { faults, warnings } = (await import('./postgres-url.js')).readPostgresUrl(location);
  return [...faults, ...warnings];
}
