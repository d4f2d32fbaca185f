import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  CompiledQuery,
  type DatabaseConnection,
  Kysely,
  PostgresDialect,
  PostgresDriver,
  sql,
  type TransactionSettings,
} from 'kysely';
import pg from 'pg';
import { hasCode, KbmError, messageOf } from '../../common/errors.js';
import { type PoolOptions, WatchedPool } from './postgres-pool.js';
import { readPostgresUrl } from './postgres-url.js';
import type { OpenOptions, Row, Store } from './store.js';
import type { Db, Tables } from './tables.js';

const READING_CONNECTIONS = 4;
const SCAN_ROWS = 500;
const LONGEST_READ_MS = 60_000;
/** A migration may rewrite a table. No request waits this long: the ledger has a limit of its own. */
const LONGEST_WRITE_MS = 3_600_000;
const LOCK_ATTEMPTS = 60;
const LOCK_RETRY_MS = 500;

/** Set for each transaction, since PgBouncer gives each one whichever session is free. */
const BEGIN_READING = `
  begin isolation level repeatable read, read only;
  set local idle_in_transaction_session_timeout = '30s'`;

/** A server that freezes or vanishes while it holds the write lock must not stop the others for long. */
const BEGIN_WRITING = `
  begin isolation level read committed;
  set local idle_in_transaction_session_timeout = '10s';
  set local tcp_keepalives_idle = 4; set local tcp_keepalives_interval = 2; set local tcp_keepalives_count = 3;
  set local lock_timeout = '60s';
  select set_config('synchronous_commit', 'on', true)
  where current_setting('synchronous_commit') in ('off', 'local')`;

const RISKS = {
  synchronous_standby_names: [
    '',
    'PostgreSQL has no synchronous standby: promoting a replica that lags would lose enrolments and undo locks',
  ],
  fsync: ['off', 'PostgreSQL has fsync off: a power cut can lose what was acknowledged'],
  track_activities: ['off', 'PostgreSQL has track_activities off: a slow statement is taken for a lost one'],
} as const;

class Driver extends PostgresDriver {
  override async beginTransaction(connection: DatabaseConnection, { accessMode }: TransactionSettings) {
    await connection.executeQuery(
      CompiledQuery.raw(accessMode === 'read only' ? BEGIN_READING : BEGIN_WRITING),
    );
  }

  /** If this fails the connection is dropped, which rolls back too. The first error is the one to keep. */
  override async rollbackTransaction(connection: DatabaseConnection): Promise<void> {
    await connection.executeQuery(CompiledQuery.raw('rollback')).catch(() => undefined);
  }
}

function connect(Client: typeof pg.Client, options: PoolOptions): Db {
  const types = new pg.TypeOverrides();
  types.setTypeParser(pg.types.builtins.INT8, Number);
  const pool = new WatchedPool(
    Client,
    {
      types,
      application_name: 'kbmapi',
      keepAlive: true,
      keepAliveInitialDelayMillis: 10_000,
    },
    options,
  );
  const dialect = new PostgresDialect({ pool });
  dialect.createDriver = () => new Driver({ pool });
  return new Kysely<Tables>({ dialect });
}

/**
 * Readers take their tables in any order, so waiting for one while holding another could deadlock.
 * This lets go of all sooner than PostgreSQL looks for a deadlock, and servers work until it tries again.
 */
async function lockTables(db: Db): Promise<void> {
  // Writers begin at the head. Another role's tables are not ours to lock.
  const { rows } = await sql<{ name: string }>`
    select tablename as name from pg_tables where schemaname = current_schema() and pg_has_role(tableowner, 'usage')
    order by tablename <> 'head'`.execute(db);
  const names = sql.join(rows.map(({ name }) => sql.id(name)));
  await sql`savepoint locking`.execute(db);
  for (let attempt = 0; attempt < LOCK_ATTEMPTS; attempt++) {
    try {
      await sql`set local statement_timeout = '500ms'; lock table ${names}; set local statement_timeout to default`.execute(
        db,
      );
      return;
    } catch (error) {
      // A cancelled statement, and a deadlock.
      if (!hasCode(error, '57014', '40P01')) throw error;
    }
    await sql`rollback to savepoint locking`.execute(db);
    await sleep(LOCK_RETRY_MS);
  }
  throw new KbmError('DatabaseBusy', 'another program has been using the database for a minute', {
    hint: 'Nothing has been changed. Let any backup finish, and try again.',
  });
}

async function* scan(db: Db, table: string): AsyncIterable<Row> {
  await sql`declare scan no scroll cursor for select * from ${sql.table(table)}`.execute(db);
  for (;;) {
    const { rows } = await sql<Row>`fetch ${sql.lit(SCAN_ROWS)} from scan`.execute(db);
    if (rows.length === 0) break;
    yield* rows;
  }
  await sql`close scan`.execute(db);
}

export async function openPostgres(url: string, { readOnly = false }: OpenOptions): Promise<Store> {
  const { name, Client } = readPostgresUrl(url);
  const pool = (size: number, longestMs: number) =>
    connect(Client, { size, longestMs, mayBeStandby: readOnly });
  const reader = pool(READING_CONNECTIONS, LONGEST_READ_MS);
  const keyReader = pool(1, LONGEST_READ_MS);
  const writer = pool(1, LONGEST_WRITE_MS);
  const store: Store = {
    engine: 'postgres',
    name,
    reader,
    keyReader,
    writer,
    async tableNames(db) {
      const query = sql<{ name: string }>`
        select relname as name from pg_class join pg_namespace on pg_namespace.oid = relnamespace
        where relkind = 'r' and nspname = current_schema() order by pg_class.oid`;
      return (await query.execute(db)).rows.map(({ name }) => name);
    },
    snapshot: (work) => reader.transaction().setAccessMode('read only').execute(work),
    scan,
    lockTables,
    async risks() {
      const { rows } = await sql<{ name: string; setting: string }>`
        select name, setting from pg_settings where name = any(${Object.keys(RISKS)})`.execute(reader);
      const settings = new Map(rows.map(({ name, setting }) => [name, setting]));
      return Object.entries(RISKS).flatMap(([name, [value, risk]]) =>
        settings.get(name) === value ? risk : [],
      );
    },
    async scrub() {
      for (const table of await store.tableNames(writer))
        await sql`vacuum ${sql.table(table)}`.execute(writer);
    },
    async close() {
      await Promise.all([reader, keyReader, writer].map((db) => db.destroy()));
    },
  };
  try {
    await sql`select 1`.execute(reader);
  } catch (cause) {
    await store.close();
    throw new KbmError('DatabaseUnavailable', `cannot connect to the ${store.name}: ${messageOf(cause)}`, {
      hint: 'Check the "database" setting, and that PostgreSQL is running.',
    });
  }
  return store;
}

/** pg loads it when a server first asks for a password that was not given. */
export const loadPasswordReader = () =>
  void createRequire(createRequire(import.meta.url).resolve('pg'))('pgpass');
