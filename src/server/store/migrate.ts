import { sql } from 'kysely';
import { KbmError } from '../../common/errors.js';
import { initial } from './migrations/001-initial.js';
import { rotation } from './migrations/002-rotation.js';
import { operators } from './migrations/003-operators.js';
import { releasePolicy } from './migrations/004-release-policy.js';
import { nodeCertificates } from './migrations/005-node-certificates.js';
import { freedPlaces } from './migrations/006-freed-places.js';
import { renewableCertificates } from './migrations/007-renewable-certificates.js';
import { nodesAhead } from './migrations/008-nodes-ahead.js';
import { livedTime } from './migrations/009-lived-time.js';
import { restoreTime } from './migrations/010-restore-time.js';
import { listening } from './migrations/011-listening.js';
import type { Store } from './store.js';
import type { Db } from './tables.js';

/** Each gives SQL statements separated by semicolons. Add to the end, and never change a released one. */
const MIGRATIONS: Record<string, (engine: Store['engine']) => string> = {
  '001-initial': initial,
  '002-rotation': rotation,
  '003-operators': operators,
  '004-release-policy': releasePolicy,
  '005-node-certificates': nodeCertificates,
  '006-freed-places': freedPlaces,
  '007-renewable-certificates': renewableCertificates,
  '008-nodes-ahead': nodesAhead,
  '009-lived-time': livedTime,
  '010-restore-time': restoreTime,
  '011-listening': listening,
};

const SCHEMA_LOCK = 0x6b626d;

/** A transaction that no other change of the schema runs beside. SQLite's write lock already sees to that. */
export function changeSchema<T>(store: Store, work: (db: Db) => Promise<T>): Promise<T> {
  return store.writer.transaction().execute(async (db) => {
    if (store.engine === 'postgres') await sql`select pg_advisory_xact_lock(${SCHEMA_LOCK})`.execute(db);
    return work(db);
  });
}

/** Empty for a database that has not been set up. */
export async function appliedMigrations(store: Store, db: Db): Promise<string[]> {
  if (!(await store.tableNames(db)).includes('migrations')) return [];
  const rows = await db.selectFrom('migrations').select('name').orderBy('name').execute();
  return rows.map(({ name }) => name);
}

/** Applies those of `wanted` that are missing, and returns their names. Call it within `changeSchema`. */
export async function migrate(store: Store, db: Db, wanted = Object.keys(MIGRATIONS)): Promise<string[]> {
  const applied = await appliedMigrations(store, db);
  const unknown = [...applied, ...wanted].find((name) => !Object.hasOwn(MIGRATIONS, name));
  if (unknown !== undefined) {
    throw new KbmError('NewerDatabase', `the data comes from a newer kbm: it has the migration ${unknown}`, {
      hint: 'Upgrade kbm on this machine.',
    });
  }
  if (applied.length === 0) await sql`create table migrations (name text primary key)`.execute(db);
  const missing = wanted.filter((name) => !applied.includes(name));
  // Other servers may be running.
  if (applied.length > 0 && missing.length > 0) await store.lockTables(db);
  for (const name of missing) {
    const statements = MIGRATIONS[name]?.(store.engine).split(';') ?? [];
    for (const statement of statements.filter((text) => text.trim())) await sql.raw(statement).execute(db);
    await db.insertInto('migrations').values({ name }).execute();
  }
  return missing;
}
