import { sql } from 'kysely';
import type { Db, Tables } from './tables.js';

export type Row = Record<string, string | number | null>;

export interface OpenOptions {
  /** Makes a SQLite file if there is none. */
  create?: boolean;
  /** Nothing will be written, so a PostgreSQL standby will do. */
  readOnly?: boolean;
}

/** A database, and the little in which the two engines differ. */
export interface Store {
  engine: 'sqlite' | 'postgres';
  /** For messages. It holds no password. */
  name: string;
  /** Sees only what has been committed, and never waits for a writer. */
  reader: Db;
  /** As `reader`, kept for the one read that a PIN needs, so that it waits behind no other. */
  keyReader: Db;
  /** For transactions that write. */
  writer: Db;
  /** In the order they were made. */
  tableNames(db: Db): Promise<string[]>;
  /** Runs `work` on one unchanging view of the database. */
  snapshot<T>(work: (db: Db) => Promise<T>): Promise<T>;
  /** Every row of a table, without holding them all in memory. `db` must be a transaction. */
  scan(db: Db, table: string): AsyncIterable<Row>;
  /** Keeps other connections out of a writing transaction's way, before it alters or drops tables. */
  lockTables(db: Db): Promise<void>;
  /** What in the engine's own settings can lose acknowledged writes or work, in words for the log. */
  risks(): Promise<string[]>;
  /** Removes from the files what has been deleted or overwritten, as far as the engine can. */
  scrub(): Promise<void>;
  /** What is still waiting for the database fails. */
  close(): Promise<void>;
}

/** Writes are serial, so no sequence is needed, and a backup has none to carry. */
export async function nextOrdinal(db: Db, table: keyof Tables): Promise<number> {
  const { rows } = await sql<{
    last: number | null;
  }>`select max(ordinal) as last from ${sql.table(table)}`.execute(db);
  return (rows[0]?.last ?? 0) + 1;
}

/** Undefined if the read fails, which in PostgreSQL would otherwise end the transaction. */
export async function tryToRead<T>(transaction: Db, read: () => Promise<T>): Promise<T | undefined> {
  await sql`savepoint reading`.execute(transaction);
  try {
    return await read();
  } catch {
    await sql`rollback to savepoint reading`.execute(transaction);
    return undefined;
  }
}
