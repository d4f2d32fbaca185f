import { CompiledQuery, Kysely, PostgresDialect, sql } from 'kysely';
import pg from 'pg';
import { KbmError, messageOf } from '../../common/errors.js';
import type { Row, Store } from './store.js';
import type { Db, Tables } from './tables.js';

const READING_CONNECTIONS = 4;
const SCAN_ROWS = 500;

// A server that freezes while it holds the write lock must not stop the others for long.
const SESSION_SETUP = `
  select set_config('idle_in_transaction_session_timeout', '30s', false), set_config('lock_timeout', '60s', false),
    set_config('default_transaction_isolation', 'read committed', false),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false)`;

function connect(connectionString: string, max: number): Db {
  const types = new pg.TypeOverrides();
  types.setTypeParser(pg.types.builtins.INT8, Number);
  const pool = new pg.Pool({
    connectionString,
    max,
    types,
    application_name: 'kbmapi',
    connectionTimeoutMillis: 15_000,
    idleTimeoutMillis: 120_000,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
  });
  // A broken connection fails its query and is replaced. Left unheard, its event would end the process.
  pool.on('error', () => undefined).on('connect', (client) => client.on('error', () => undefined));
  const dialect = new PostgresDialect({
    pool,
    async onCreateConnection(connection) {
      await connection.executeQuery(CompiledQuery.raw(SESSION_SETUP));
    },
  });
  return new Kysely<Tables>({ dialect });
}

/** Leaves out the user and the query, either of which can hold a password. */
function describe(url: string): string {
  return `PostgreSQL database "${/\/([\w.-]+)(?:\?|$)/.exec(url)?.[1] ?? ''}"`;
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

export async function openPostgres(url: string): Promise<Store> {
  const [reader, writer] = [connect(url, READING_CONNECTIONS), connect(url, 1)];
  const store: Store = {
    engine: 'postgres',
    name: describe(url),
    reader,
    writer,
    async tableNames(db) {
      const query = sql<{ name: string }>`
        select relname as name from pg_class join pg_namespace on pg_namespace.oid = relnamespace
        where relkind = 'r' and nspname = current_schema() order by pg_class.oid`;
      return (await query.execute(db)).rows.map(({ name }) => name);
    },
    snapshot: (work) => reader.transaction().setIsolationLevel('repeatable read').execute(work),
    scan,
    async scrub() {
      for (const table of await store.tableNames(writer))
        await sql`vacuum ${sql.table(table)}`.execute(writer);
    },
    async close() {
      await Promise.all([reader.destroy(), writer.destroy()]);
    },
  };
  try {
    await sql`select 1`.execute(reader);
  } catch (cause) {
    await store.close();
    // Node reports a failure on every address of a host as an AggregateError without a message.
    const reason = messageOf(cause instanceof AggregateError ? cause.errors[0] : cause);
    throw new KbmError('DatabaseUnavailable', `cannot connect to the ${store.name}: ${reason}`, {
      hint: 'Check the "database" setting, and that PostgreSQL is running.',
    });
  }
  return store;
}
