import { sql } from 'kysely';
import { KbmError } from '../../common/errors.js';
import { asCaller } from '../../common/privileges.js';
import { SERVER } from '../domain/callers/caller.js';
import { appendAudit, Change } from '../domain/ledger/change.js';
import { nextKeyPath, openKeys, readMasterKey } from '../domain/ledger/master-keys.js';
import { expireOpenRequests } from '../domain/release/requests.js';
import { resealAll } from '../domain/ledger/sealed.js';
import { auditRowsAfter, listAuditRows, readHead } from '../store/audit.js';
import { countCards } from '../store/cards.js';
import { doubtAllCards } from '../store/doubts.js';
import { changeSchema, migrate } from '../store/migrate.js';
import { openStore } from '../store/open.js';
import type { Store } from '../store/store.js';
import type { Db } from '../store/tables.js';
import type { BackupSummary } from './backup.js';
import { type BackupHeader, readBody, readHeader } from './backup-file.js';
import { keepStricterPolicies, readPolicies } from './kept-policies.js';
import { keepSignatures, readFreshSignatures } from './kept-signatures.js';
import { type AdminOptions, retiredKeyPath } from './rotate-master-key.js';

const ROWS_AT_ONCE = 200;

export interface RestoreRequest {
  path: string;
  /** The master key that the backup was made under, if the folder has neither it nor its retired copy. */
  masterKey?: string | undefined;
  /** Called if the database holds data. It throws to leave that alone. */
  confirmOverwrite(database: string): Promise<void>;
}

export interface RestoreSummary extends BackupSummary {
  /** How many cards kept a stricter policy from the database that was replaced. Null if it could not be read. */
  policiesKept: number | null;
}

/** The key that the backup is sealed under, and the one that the database is to be. */
async function findKeys({ settings, random }: AdminOptions, request: RestoreRequest, keyId: string) {
  const own = settings.masterKey;
  const to = await readMasterKey(own, random);
  if (!to) {
    throw new KbmError('NoMasterKey', `the master key ${own} is missing`, {
      hint: 'Put your copy of it there.',
    });
  }
  for (const path of request.masterKey
    ? [request.masterKey]
    : [own, nextKeyPath(own), retiredKeyPath(own, keyId)]) {
    const from = await asCaller(path, () => readMasterKey(path, random));
    if (from?.keyId === keyId) return { from, to };
  }
  throw new KbmError(
    'WrongMasterKey',
    `${request.masterKey ?? own} is not the master key of ${request.path}`,
    {
      hint: `Give the one with the id ${keyId} with --master-key.`,
    },
  );
}

async function load(db: Db, body: ReturnType<typeof readBody>): Promise<void> {
  let target = { table: '', columns: [] as string[] };
  const rows: unknown[][] = [];
  async function flush(): Promise<void> {
    if (rows.length === 0) return;
    const columns = sql.join(target.columns.map((name) => sql.id(name)));
    const values = sql.join(rows.splice(0).map((row) => sql`(${sql.join(row)})`));
    await sql`insert into ${sql.id(target.table)} (${columns}) values ${values}`.execute(db);
  }
  for await (const line of body) {
    if (!Array.isArray(line) || rows.length === ROWS_AT_ONCE) await flush();
    if (Array.isArray(line)) rows.push(line);
    else target = line;
  }
  await flush();
}

async function dropTables(store: Store, db: Db): Promise<void> {
  for (const table of (await store.tableNames(db)).reverse())
    await sql`drop table ${sql.id(table)}`.execute(db);
}

/** The summary of a repeat: the last thing that happened to the database is that it was restored from this backup. */
async function findRestored(
  db: Db,
  { created }: BackupHeader,
  keyId: string,
): Promise<RestoreSummary | undefined> {
  const head = await readHead(db);
  const [
    [last],
    {
      items: [restored],
    },
  ] = [
    await auditRowsAfter(db, head.sequence - 1, 1),
    await listAuditRows(db, { action: 'server.restore', order: 'newest', limit: 1, offset: 0 }),
  ];
  const cards = await countCards(db);
  const isSame = restored?.detail === JSON.stringify({ backup_created: created, cards });
  if (!isSame || last?.time !== restored.time || head.master_key_id !== keyId) return undefined;
  return { created, cards, keyId, policiesKept: 0, changed: false };
}

/** Replaces the whole database in one transaction, sealed under this folder's master key. */
export async function restore(options: AdminOptions, request: RestoreRequest): Promise<RestoreSummary> {
  const { path } = request;
  const header = await readHeader(path);
  const { from, to } = await findKeys(options, request, header.master_key_id);
  // Read once to the end before anything in it is believed.
  for (const body = readBody(path, from); !(await body.next()).done; );
  const store = await openStore(options.settings.database, { create: true });
  try {
    const tables = await store.tableNames(store.reader);
    if (tables.length > 0 && !['migrations', 'head', 'cards'].every((name) => tables.includes(name))) {
      throw new KbmError('ForeignDatabase', `${store.name} holds tables that are not kbm's`, {
        hint: 'Check the "database" setting, or give an empty database.',
      });
    }
    // A database that cannot be read is the very one to replace.
    const repeat = await findRestored(store.reader, header, to.keyId).catch(() => undefined);
    if (repeat) return repeat;
    if (tables.length > 0) await request.confirmOverwrite(store.name);
    return await changeSchema(store, async (db) => {
      // What is kept is read once nothing can be added to it.
      if (tables.length > 0) await store.lockTables(db);
      const policies = await readPolicies(db);
      const signatures = await readFreshSignatures(db, options.clock.now());
      await dropTables(store, db);
      await migrate(store, db, header.migrations);
      await load(db, readBody(path, from));
      await migrate(store, db);
      if (from.keyId !== to.keyId) await resealAll(db, from, to);
      const head = await readHead(db);
      const change = new Change(db, openKeys(to, head), options.clock.now(), SERVER);
      const cards = await countCards(db);
      change.record('server.restore', null, { backup_created: header.created, cards });
      await expireOpenRequests(change);
      await doubtAllCards(db, change.now);
      await keepSignatures(change, signatures);
      const policiesKept = policies ? await keepStricterPolicies(options.settings, change, policies) : null;
      await appendAudit(db, change.keys, head, change.entries);
      return { created: header.created, cards, keyId: to.keyId, policiesKept, changed: true };
    });
  } finally {
    await store.close();
  }
}
