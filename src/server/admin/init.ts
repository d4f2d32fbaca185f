import type { KeyObject } from 'node:crypto';
import { lstat, mkdir, rm } from 'node:fs/promises';
import { join, relative, resolve } from 'node:path';
import type { Random } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import { KbmError } from '../../common/errors.js';
import { fileError, writeDurably } from '../../common/files.js';
import { formatSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { AuditChain } from '../domain/audit/chain.js';
import { SERVER } from '../domain/callers/caller.js';
import { appendAudit, Change } from '../domain/ledger/change.js';
import { formatMasterKey } from '../domain/ledger/master-keys.js';
import { checkOperatorKey } from '../domain/operators/operators.js';
import { bindings } from '../domain/ledger/sealed.js';
import { MASTER_KEY_BYTES, Vault } from '../domain/ledger/vault.js';
import { initialSettings, type Overrides, SETTINGS_FILE, type Settings } from '../settings.js';
import { insertHead } from '../store/audit.js';
import { checkNewLocation } from '../store/location.js';
import { changeSchema, migrate } from '../store/migrate.js';
import { insertOperator, insertOperatorKey } from '../store/operators.js';
import { isPostgresUrl, openStore } from '../store/open.js';
import { filesOf } from '../store/sqlite-files.js';
import type { Store } from '../store/store.js';
import { checkNames, localNames, makeCertificates, newPrivateKey, privateKeyPem } from './certificates.js';

const FIRST_OPERATOR = 'admin';

export interface InitOptions extends Overrides {
  dir: string;
  /** Beside this machine's own. */
  names: string[];
  /** Left out, one is made. */
  operatorKey?: KeyObject | undefined;
  clock: Clock;
  random: Random;
}

export interface InitResult {
  ca: string;
  masterKey: string;
  operatorKey: string | undefined;
  database: string;
  names: string[];
}

async function refuseExisting(paths: string[]): Promise<void> {
  for (const path of paths) {
    if (!(await lstat(path).catch(() => undefined))) continue;
    throw new KbmError('AlreadyInitialised', `${path} already exists, and init never overwrites anything`, {
      hint: 'If the folder is set up, run "kbmapi serve". Otherwise give an empty one.',
    });
  }
}

async function fillDatabase(store: Store, vault: Vault, operatorKey: KeyObject, now: number): Promise<void> {
  await changeSchema(store, async (db) => {
    if ((await store.tableNames(db)).length > 0) {
      throw new KbmError('AlreadyInitialised', `the ${store.name} is not empty`, {
        hint: "Give an empty database. To add a server to this one, copy the first server's folder instead.",
      });
    }
    await migrate(store, db);
    // Kept sealed from here on, so that it outlives this master key.
    const chainKey = vault.derive(['audit-chain']);
    const chain = new AuditChain(chainKey);
    const head = {
      sequence: 0,
      link: chain.linkAfter(''),
      pruned_sequence: 0,
      pruned_hash: '',
      pruned_proof: chain.prunedProof(0, ''),
      master_key_id: vault.keyId,
      sealed_audit_key: vault.seal(bindings.auditKey(), chainKey),
    };
    await insertHead(db, head);
    const fingerprint = sshFingerprint(operatorKey);
    await insertOperator(db, { name: FIRST_OPERATOR, role: 'admin', created: now });
    await insertOperatorKey(db, FIRST_OPERATOR, operatorKey, now);
    const change = new Change(db, { vault, chain }, now, SERVER);
    change.record('server.init', null, { operator: FIRST_OPERATOR, key: fingerprint });
    await appendAudit(db, change.keys, head, change.entries);
  });
}

/** Paths within the folder are stored relative to it, so that it can be moved or copied. */
function settingsText(dir: string, { database, masterKey, listen }: Settings): string {
  const portable = (path: string) => (path.startsWith(`${dir}/`) ? relative(dir, path) : path);
  const stored = {
    database: portable(database),
    masterKey: portable(masterKey),
    listen: listen.map(({ origin }) => origin),
  };
  return `${JSON.stringify(stored, undefined, 2)}\n`;
}

/** Makes a server's folder and database. If that fails, it leaves neither files nor tables. */
export async function initServer({
  names: given,
  clock,
  random,
  ...options
}: InitOptions): Promise<InitResult> {
  const dir = resolve(options.dir);
  if (options.operatorKey) checkOperatorKey(options.operatorKey);
  const names = [...new Set([...checkNames('--name', given), ...localNames()])];
  const settings = await initialSettings(dir, options);
  await checkNewLocation(settings.database);
  const masterKey = random(MASTER_KEY_BYTES);
  const operatorKey = options.operatorKey ?? newPrivateKey(random);
  const inFolder = {
    [SETTINGS_FILE]: settingsText(dir, settings),
    ...(await makeCertificates(names, clock.now(), random)),
    ...(!options.operatorKey && {
      'operator.key': privateKeyPem(operatorKey),
      'operator.key.pub': `${formatSshKey(operatorKey)} kbmapi-operator\n`,
    }),
  };
  const files = new Map(Object.entries(inFolder).map(([name, text]) => [join(dir, name), text]));
  files.set(settings.masterKey, formatMasterKey(masterKey));
  const sqliteFiles = isPostgresUrl(settings.database) ? [] : filesOf(settings.database);
  await refuseExisting([...files.keys(), ...sqliteFiles]);
  await mkdir(dir, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    throw fileError('make the folder', dir, cause);
  });

  const made: string[] = [];
  let store: Store | undefined;
  try {
    // The master key is durable before anything is sealed under it.
    for (const [path, text] of files) {
      await writeDurably(path, text, {
        exclusive: true,
        mode: /\.(pem|pub)$/.test(path) && path !== settings.masterKey ? 0o644 : 0o600,
      });
      made.push(path);
    }
    made.push(...sqliteFiles);
    store = await openStore(settings.database, { create: true });
    await fillDatabase(store, new Vault(masterKey, random), operatorKey, clock.now());
  } catch (error) {
    await Promise.all(made.map((path) => rm(path, { force: true })));
    throw error;
  } finally {
    await store?.close();
  }
  return {
    ca: join(dir, 'ca.pem'),
    masterKey: settings.masterKey,
    operatorKey: options.operatorKey ? undefined : join(dir, 'operator.key'),
    database: store.name,
    names,
  };
}
