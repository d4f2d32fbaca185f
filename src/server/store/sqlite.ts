import { setTimeout as sleep } from 'node:timers/promises';
import Sqlite from 'better-sqlite3';
import {
  CompiledQuery,
  type DatabaseConnection,
  Kysely,
  type SqliteDatabase,
  SqliteDialect,
  SqliteDriver,
  sql,
} from 'kysely';
import { BoundedCache } from '../../common/bounded-cache.js';
import { looksLikeConnectionString } from '../../common/connection-strings.js';
import { hasCode } from '../../common/errors.js';
import { cannotOpen, ensureFile, watchFiles } from './sqlite-files.js';
import type { OpenOptions, Row, Store } from './store.js';
import type { Db, Tables } from './tables.js';

const CACHED_STATEMENTS = 300;
const LOCK_RETRY_MS = 5;
const LOCK_ATTEMPTS = 12_000;
const OPEN_TIMEOUT_MS = 5000;

/** kysely wakes every waiter for the one connection at each release, which takes quadratic time in a boot storm. */
class QueueingDriver extends SqliteDriver {
  #lastTurn = Promise.resolve();
  #endTurn: (() => void) | undefined;

  override async acquireConnection(): Promise<DatabaseConnection> {
    const earlier = this.#lastTurn;
    let endTurn: (() => void) | undefined;
    this.#lastTurn = new Promise((resolve) => (endTurn = resolve));
    await earlier;
    this.#endTurn = endTurn;
    return super.acquireConnection();
  }

  override async releaseConnection(): Promise<void> {
    await super.releaseConnection();
    this.#endTurn?.();
  }
}

/** Takes the write lock at the start, and waits for another process without stopping the event loop. */
class WritingDriver extends QueueingDriver {
  constructor(
    database: SqliteDatabase,
    private readonly requireUnmoved: () => void,
  ) {
    super({ database });
  }

  override async beginTransaction(connection: DatabaseConnection): Promise<void> {
    this.requireUnmoved();
    for (let attempt = 1; ; attempt++) {
      try {
        await connection.executeQuery(CompiledQuery.raw('begin immediate'));
        return;
      } catch (error) {
        const busy = hasCode(error, 'SQLITE_BUSY', 'SQLITE_BUSY_RECOVERY', 'SQLITE_BUSY_SNAPSHOT');
        if (!busy || attempt === LOCK_ATTEMPTS) throw error;
      }
      await sleep(LOCK_RETRY_MS);
    }
  }

  /** A commit to a file that has been moved aside meanwhile must not be acknowledged. */
  override async commitTransaction(connection: DatabaseConnection): Promise<void> {
    await super.commitTransaction(connection);
    this.requireUnmoved();
  }

  /** After some failures, such as a full disk, SQLite has rolled back already. The first error is the one to keep. */
  override async rollbackTransaction(connection: DatabaseConnection): Promise<void> {
    await super.rollbackTransaction(connection).catch(() => undefined);
  }
}

function wrap(connection: Sqlite.Database, drive: (database: SqliteDatabase) => SqliteDriver): Db {
  const statements = new BoundedCache(CACHED_STATEMENTS, (text) => connection.prepare(text));
  const database: SqliteDatabase = { prepare: (text) => statements.get(text), close: () => undefined };
  const dialect = new SqliteDialect({ database });
  dialect.createDriver = () => drive(database);
  return new Kysely<Tables>({ dialect });
}

function connect(path: string): Sqlite.Database {
  let connection: Sqlite.Database | undefined;
  try {
    connection = new Sqlite(path, { fileMustExist: true, timeout: OPEN_TIMEOUT_MS });
    connection.pragma('journal_mode = WAL');
    // In WAL mode anything less lets a power cut take back a commit.
    connection.pragma('synchronous = FULL');
    connection.pragma('foreign_keys = ON');
    // Or free pages would keep secrets that a retired master key opens.
    connection.pragma('secure_delete = ON');
    return connection;
  } catch (cause) {
    connection?.close();
    throw cannotOpen(path, cause);
  }
}

/** better-sqlite3 loads it for the first connection. */
export const loadAddon = () => void new Sqlite(':memory:').close();

export async function openSqlite(path: string, { create = false }: OpenOptions): Promise<Store> {
  await ensureFile(path, create);
  const writing = connect(path);
  writing.pragma('busy_timeout = 0');
  // A commit that has split a page walks the whole cache, and the kernel holds the file anyway.
  writing.pragma('cache_size = -4000');
  const reading = connect(path);
  // Every commit empties it, so the usual 16 MB would hold memory and save nothing.
  reading.pragma('cache_size = -2000');
  const reader = wrap(reading, (database) => new QueueingDriver({ database }));
  const requireUnmoved = watchFiles(path);
  return {
    engine: 'sqlite',
    name: looksLikeConnectionString(path) ? 'the SQLite file' : path,
    reader,
    keyReader: reader,
    writer: wrap(writing, (database) => new WritingDriver(database, requireUnmoved)),
    async tableNames(db) {
      const query = sql<{ name: string }>`
        select name from sqlite_master where type = 'table' and name not like 'sqlite%' order by rowid`;
      return (await query.execute(db)).rows.map(({ name }) => name);
    },
    snapshot: (work) => reader.transaction().execute(work),
    scan: (db, table) =>
      db
        .selectFrom(sql<Row>`${sql.table(table)}`.as('t'))
        .selectAll()
        .stream(),
    lockTables: () => Promise.resolve(),
    risks: () => Promise.resolve([]),
    scrub() {
      writing.pragma(`busy_timeout = ${OPEN_TIMEOUT_MS}`);
      writing.pragma('wal_checkpoint(TRUNCATE)');
      return Promise.resolve();
    },
    close() {
      reading.close();
      writing.close();
      return Promise.resolve();
    },
  };
}
