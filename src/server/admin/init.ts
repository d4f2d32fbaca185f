import type { KeyObject } from 'node:crypto';
import { lstat, mkdir, readdir, rename, rm } from 'node:fs/promises';
import { join, relative, resolve } from 'node:path';
import type { Random } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import { KbmError } from '../../common/errors.js';
import { fileError, readIfPresent, syncDirectory, writeDurably } from '../../common/files.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { fingerprintOf } from '../../common/crypto/fingerprint.js';
import { formatSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { openDatabase } from '../database.js';
import { AuditChain } from '../domain/audit/chain.js';
import { SERVER } from '../domain/callers/caller.js';
import { appendAudit, Change } from '../domain/ledger/change.js';
import { formatMasterKey, readMasterKey } from '../domain/ledger/master-keys.js';
import { checkOperatorKey } from '../domain/operators/operators.js';
import { bindings } from '../domain/ledger/sealed.js';
import { MASTER_KEY_BYTES, Vault } from '../domain/ledger/vault.js';
import { initialSettings, type Overrides, readSettings, SETTINGS_FILE, type Settings } from '../settings.js';
import { insertHead, readHead } from '../store/audit.js';
import { checkNewLocation } from '../store/location.js';
import { changeSchema, migrate } from '../store/migrate.js';
import { findOperatorKey, insertOperator, insertOperatorKey } from '../store/operators.js';
import { isPostgresUrl, openStore } from '../store/open.js';
import { filesOf } from '../store/sqlite-files.js';
import type { Store } from '../store/store.js';
import type { Db } from '../store/tables.js';
import {
  certificateName,
  checkNames,
  localNames,
  makeCertificates,
  newPrivateKey,
  privateKeyPem,
} from './certificates.js';

const FIRST_OPERATOR = 'admin';
const OPERATOR_KEY = 'operator.key';
const UNFINISHED_FILE = `${SETTINGS_FILE}.unfinished`;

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
  changed: boolean;
  ca: string;
  fingerprint: string;
  masterKey: string;
  operatorKey: string | undefined;
  database: string;
  names: string[];
  listen: string[];
}

const NEVER = 'and init never overwrites anything';
const refusal = (message: string, hint: string) => new KbmError('AlreadyInitialised', message, { hint });
const isPresent = async (path: string) => (await lstat(path).catch(() => undefined)) !== undefined;

async function fillDatabase(store: Store, db: Db, vault: Vault, operatorKey: KeyObject, now: number) {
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

type NewFiles = Awaited<ReturnType<typeof newFiles>>;

async function newFiles({ dir, names, clock, random, ...given }: InitOptions) {
  const operatorKey = given.operatorKey ?? newPrivateKey(random);
  const files = Object.entries({
    ...(await makeCertificates([...new Set([...names, ...localNames()])], clock.now(), random)),
    ...(!given.operatorKey && {
      [OPERATOR_KEY]: privateKeyPem(operatorKey),
      [`${OPERATOR_KEY}.pub`]: `${formatSshKey(operatorKey)} kbmapi-operator\n`,
    }),
  });
  return { operatorKey, files: new Map(files.map(([name, text]) => [join(dir, name), text])) };
}

/** Writes the files and the tables under the database's lock, unless a run that was cut has got that far. */
async function fillFolder(options: InitOptions, settings: Settings, { operatorKey, files }: NewFiles) {
  const { clock, random } = options;
  const store = await openStore(settings.database, { create: true });
  try {
    await changeSchema(store, async (db) => {
      let vault = await readMasterKey(settings.masterKey, random);
      const tables = await store.tableNames(db);
      if (tables.includes('head') && (await readHead(db)).master_key_id === vault?.keyId) return;
      if (tables.length > 0) {
        const hint =
          "Give an empty database. To add a server to this one, copy the first server's folder instead.";
        throw refusal(`the ${store.name} is not empty`, hint);
      }
      for (const [path, text] of files)
        await writeDurably(path, text, { mode: path.endsWith('.key') ? 0o600 : 0o644 });
      if (!vault) {
        const masterKey = random(MASTER_KEY_BYTES);
        // It is durable before anything is sealed under it.
        await writeDurably(settings.masterKey, formatMasterKey(masterKey), { exclusive: true });
        vault = new Vault(masterKey, random);
      }
      await fillDatabase(store, db, vault, operatorKey, clock.now());
    });
  } finally {
    await store.close();
  }
}

/** A cut leaves the draft of the file that was being written, which may be a second copy of a key. */
async function removeDrafts(dir: string): Promise<void> {
  for (const name of await readdir(dir)) {
    if (/\.[0-9a-f]{12}\.new$/.test(name)) await rm(join(dir, name), { force: true });
  }
}

/** The settings come first under another name, and get their own last. Until then nothing can have relied on the folder. */
async function makeServer(options: InitOptions): Promise<void> {
  const { dir } = options;
  const settings = await initialSettings(dir, options);
  await checkNewLocation(settings.database);
  const [unfinished, text] = [join(dir, UNFINISHED_FILE), settingsText(dir, settings)];
  const made = await newFiles(options);
  const sqliteFiles = isPostgresUrl(settings.database) ? [] : filesOf(settings.database);
  const paths = [...made.files.keys(), settings.masterKey, ...sqliteFiles];
  const begun = await readIfPresent(unfinished);
  if (begun && begun.toString() !== text)
    throw refusal(
      `an init with other settings was begun in ${dir}`,
      'Repeat that one, or give an empty folder.',
    );
  if (!begun) {
    for (const path of paths) {
      if (await isPresent(path)) throw refusal(`${path} already exists, ${NEVER}`, 'Give an empty folder.');
    }
    await mkdir(dir, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
      throw fileError('make the folder', dir, cause);
    });
    await writeDurably(unfinished, text, { exclusive: true });
  }
  await fillFolder(options, settings, made).catch(async (error: unknown) => {
    // Only the run that found none of them there knows that they are its own.
    if (!begun)
      for (const path of [...paths, unfinished]) await rm(path, { force: true }).catch(() => undefined);
    throw error;
  });
  if (begun) await removeDrafts(dir);
  try {
    await rename(unfinished, join(dir, SETTINGS_FILE));
    await syncDirectory(dir);
  } catch (cause) {
    throw fileError('rename', unfinished, cause);
  }
}

/** Refuses a server that is not what `options` ask for. It may have gained names and operators since it was made. */
async function describeServer({ dir, operatorKey, random, ...asked }: InitOptions) {
  const differs = (what: string, hint: string) =>
    refusal(`${dir} is a server's folder ${what}, ${NEVER}`, hint);
  const settings = await readSettings(dir);
  if (settingsText(dir, settings) !== settingsText(dir, await readSettings(dir, asked)))
    throw differs('with another database, master key or address', `They are in its ${SETTINGS_FILE}.`);
  const [certificate] = await readCertificates(settings.tlsCertificate);
  const names = (certificate?.subjectAltName?.split(', ') ?? []).flatMap(
    (entry) => certificateName(entry.replace(/^(DNS|IP Address):/, '')) ?? [],
  );
  const [some, all] = asked.names.length > 0 ? [asked.names, names] : [names, localNames()];
  if (!some.every((name) => all.includes(name)))
    throw differs(`for ${names.join(', ')}`, 'To add a name, run "kbmapi cert --name NAME".');
  const { store } = await openDatabase(settings, random, { upgrade: false });
  try {
    if (operatorKey && !(await findOperatorKey(store.reader, sshFingerprint(operatorKey))))
      throw differs(
        'where no operator has that key',
        'To add it, run "kbmapi operator add NAME --key FILE".',
      );
  } finally {
    await store.close();
  }
  const [fingerprint = ''] = (await readCertificates(settings.tlsCa)).map(fingerprintOf);
  const ownKey = join(dir, OPERATOR_KEY);
  return {
    ca: settings.tlsCa,
    fingerprint,
    masterKey: settings.masterKey,
    operatorKey: !operatorKey && (await isPresent(ownKey)) ? ownKey : undefined,
    database: store.name,
    names,
    listen: settings.listen.map(({ origin }) => origin),
  };
}

/** Makes a server's folder and database, or finishes them. If a first run fails, it leaves neither files nor tables. */
export async function initServer(given: InitOptions): Promise<InitResult> {
  if (given.operatorKey) checkOperatorKey(given.operatorKey);
  const options = { ...given, dir: resolve(given.dir), names: checkNames('--name', given.names) };
  const changed = !(await isPresent(join(options.dir, SETTINGS_FILE)));
  if (changed) await makeServer(options);
  return { changed, ...(await describeServer(options)) };
}
