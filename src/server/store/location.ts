// What can be said of the "database" setting before anything is opened. pg is loaded only where it is used.
import { looksLikeConnectionString } from '../../common/connection-strings.js';
import { isPostgresUrl, postgresUrls } from './open.js';

const NOT_POSTGRES = 'the database is a SQLite file, although its name looks like an address of PostgreSQL';

export async function checkNewLocation(location: string): Promise<void> {
  if (isPostgresUrl(location)) (await postgresUrls()).refuseFaults(location);
}

export async function locationWarnings(location: string): Promise<string[]> {
  if (!isPostgresUrl(location)) return looksLikeConnectionString(location) ? [NOT_POSTGRES] : [];
  const { faults, warnings } = (await postgresUrls()).readPostgresUrl(location);
  return [...faults, ...warnings];
}
