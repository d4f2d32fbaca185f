import { existsSync } from 'node:fs';
import { link, open, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { KbmError } from '../../common/errors.js';
import { fileError, syncDirectory } from '../../common/files.js';
import { asCaller } from '../../common/privileges.js';
import { openDatabase } from '../database.js';
import type { Vault } from '../domain/ledger/vault.js';
import { readHead } from '../store/audit.js';
import { countCards } from '../store/cards.js';
import { appliedMigrations } from '../store/migrate.js';
import type { Store } from '../store/store.js';
import type { Db } from '../store/tables.js';
import {
  BACKUP_FORMAT,
  BACKUP_VERSION,
  type BackupHeader,
  backupMac,
  readBody,
  readHeader,
} from './backup-file.js';
import type { AdminOptions } from './rotate-master-key.js';

const CHUNK_LENGTH = 256 * 1024;

export interface BackupSummary {
  created: string;
  cards: number;
  /** Of the master key that it needs. */
  keyId: string;
  /** False for a repeat that found its work done. */
  changed: boolean;
}

async function* contents(store: Store, db: Db, header: BackupHeader): AsyncIterable<unknown> {
  yield header;
  for (const table of await store.tableNames(db)) {
    if (table === 'migrations') continue;
    let columns: string[] | undefined;
    for await (const row of store.scan(db, table)) {
      if (!columns) yield { table, columns: (columns = Object.keys(row)) };
      yield Object.values(row);
    }
  }
}

async function* encode(values: AsyncIterable<unknown>, vault: Vault): AsyncIterable<string> {
  const mac = backupMac(vault);
  let chunk = '';
  for await (const value of values) {
    const line = `${JSON.stringify(value)}\n`;
    mac.update(line);
    chunk += line;
    if (chunk.length < CHUNK_LENGTH) continue;
    yield chunk;
    chunk = '';
  }
  yield `${chunk}${JSON.stringify({ mac: mac.digest('hex') })}\n`;
}

/** The name appears only once the whole file is on disk. */
async function writeNewFile(path: string, draft: string, chunks: AsyncIterable<string>): Promise<void> {
  try {
    const file = await asCaller(path, () => open(draft, 'wx', 0o600));
    try {
      await writeFile(file, chunks);
      await file.sync();
    } finally {
      await file.close();
    }
    await asCaller(path, () => link(draft, path));
    await asCaller(path, () => syncDirectory(dirname(path)));
  } catch (cause) {
    throw cause instanceof Error && 'syscall' in cause ? fileError('write', path, cause) : cause;
  } finally {
    await asCaller(path, () => rm(draft, { force: true })).catch(() => undefined);
  }
}

/** The time of a backup that is sound and whose audit trail ends at `link`. Any other file must be kept, and will not do. */
async function requireCurrent(path: string, vault: Vault, link: string): Promise<string> {
  try {
    const { created } = await readHeader(path);
    let [table, isCurrent] = ['', false];
    for await (const line of readBody(path, vault)) {
      if (!Array.isArray(line)) table = line.table;
      else if (table === 'head') isCurrent = line.includes(link);
    }
    if (isCurrent) return created;
  } catch (error) {
    if (!(error instanceof KbmError)) throw error;
  }
  throw new KbmError(
    'FileExists',
    `${path} already exists, and is not a backup of the database as it is now`,
    {
      hint: 'Give the backup a new name.',
    },
  );
}

/** Copies one consistent state of the database, while servers go on using it. */
export async function backUp(
  { settings, clock, random }: AdminOptions,
  path: string,
): Promise<BackupSummary> {
  // A backup taken before an upgrade must be of the database as the old release left it.
  const { store, masterKeys } = await openDatabase(settings, random, { upgrade: false });
  try {
    return await store.snapshot(async (db) => {
      const head = await readHead(db);
      const { vault } = await masterKeys.keysFor(head);
      const summary = { cards: await countCards(db), keyId: vault.keyId };
      if (await asCaller(path, () => Promise.resolve(existsSync(path))))
        return { created: await requireCurrent(path, vault, head.link), ...summary, changed: false };
      const header: BackupHeader = {
        format: BACKUP_FORMAT,
        version: BACKUP_VERSION,
        created: new Date(clock.now()).toISOString(),
        master_key_id: vault.keyId,
        migrations: await appliedMigrations(store, db),
      };
      const draft = `${path}.${random(6).toString('hex')}.new`;
      await writeNewFile(path, draft, encode(contents(store, db, header), vault));
      return { created: header.created, ...summary, changed: true };
    });
  } finally {
    await store.close();
  }
}
