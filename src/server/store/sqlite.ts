import { access, constants, writeFile } from 'node:fs/promises';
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
import { hasCode, KbmError, messageOf } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import type { Row, Store } from './store.js';
import type { Db, Tables } from './tables.js';

const CACHED_STATEMENTS = 300;
const LOCK_RETRY_MS = 5;
const LOCK_ATTEMPTS = 12_000;
const OPEN_TIMEOUT_MS = 5000;

/** kysely wakes every waiter for the one connection at each release, so 10,000 queries at once took 14 s. */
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
  override async beginTransaction(connection: DatabaseConnection): Promise<void> {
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

  /** After some failures, such as a full disk, SQLite has rolled back already. The first error is the one to keep. */
  override async rollbackTransaction(connection: DatabaseConnection): Promise<void> {
    await super.rollbackTransaction(connection).catch(() => undefined);
  }
}

function wrap(connection: Sqlite.Database, Driver: typeof SqliteDriver): Db {
  const statements = new BoundedCache(CACHED_STATEMENTS, (text) => connection.prepare(text));
  const database: SqliteDatabase = { prepare: (text) => statements.get(text), close: () => undefined };
  const dialect = new SqliteDialect({ database });
  dialect.createDriver = () => new Driver({ database });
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
    throw new KbmError('DatabaseUnavailable', `cannot open the database ${path}: ${messageOf(cause)}`, {
      hint: 'If it is damaged, move it aside and run "kbmapi restore".',
      cause,
    });
  }
}

/** SQLite would make the file readable by everyone, and gives its journal the same mode. */
async function ensureFile(path: string, create: boolean): Promise<void> {
  try {
    // Never open an existing one: closing it would drop the locks that SQLite holds in this process.
    if (create) await writeFile(path, '', { flag: 'wx', mode: 0o600 });
    else await access(path, constants.R_OK | constants.W_OK);
  } catch (cause) {
    if (hasCode(cause, 'EEXIST')) return;
    const { code, message } = fileError('open the database', path, cause);
    const hint = 'Check the "database" setting, or bring the database back with "kbmapi restore".';
    throw new KbmError(code, message, { hint, cause });
  }
}

export async function openSqlite(path: string, create: boolean): Promise<Store> {
  await ensureFile(path, create);
  const writing = connect(path);
  writing.pragma('busy_timeout = 0');
  // A commit that has split a page walks the whole cache, and the kernel holds the file anyway.
  writing.pragma('cache_size = -4000');
  const reading = connect(path);
  // Every commit empties it, so the usual 16 MB would hold memory and save nothing.
  reading.pragma('cache_size = -2000');
  const reader = wrap(reading, QueueingDriver);
  return {
    engine: 'sqlite',
    name: path,
    reader,
    writer: wrap(writing, WritingDriver),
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
