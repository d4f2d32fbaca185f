// The new key is on disk before the database depends on it, and the old one stays there. So any cut is harmless.
import { existsSync } from 'node:fs';
import { rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Random } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import { KbmError } from '../../common/errors.js';
import { fileError, readInput, syncDirectory, writeDurably } from '../../common/files.js';
import { openDatabase } from '../database.js';
import { SERVER } from '../domain/callers/caller.js';
import { appendAudit, Change } from '../domain/ledger/change.js';
import {
  formatMasterKey,
  type MasterKeys,
  nextKeyPath,
  readMasterKey,
} from '../domain/ledger/master-keys.js';
import { resealAll } from '../domain/ledger/sealed.js';
import { MASTER_KEY_BYTES, type Vault } from '../domain/ledger/vault.js';
import type { Settings } from '../settings.js';
import { lockHead, readHead } from '../store/audit.js';
import type { Store } from '../store/store.js';

export interface AdminOptions {
  settings: Settings;
  clock: Clock;
  random: Random;
}

export interface Rotation {
  /** `finished` means that the database had the new key already, and only this folder was behind. */
  outcome: 'prepared' | 'rotated' | 'finished';
  keyId: string;
  /** Where the new key is. */
  path: string;
  /** Where the old key has gone. */
  retired?: string | undefined;
  changed: boolean;
}

/** Backups that were made under a key still need it. */
export const retiredKeyPath = (path: string, keyId: string) => `${path}.${keyId}.retired`;

async function nextKey({ settings, random }: AdminOptions): Promise<Vault> {
  const path = nextKeyPath(settings.masterKey);
  for (;;) {
    const vault = await readMasterKey(path, random);
    if (vault) return vault;
    await writeDurably(path, formatMasterKey(random(MASTER_KEY_BYTES)), { exclusive: true });
  }
}

async function reseal(store: Store, masterKeys: MasterKeys, next: Vault, now: number): Promise<void> {
  await store.writer.transaction().execute(async (db) => {
    const head = await lockHead(store, db);
    const keys = await masterKeys.keysFor(head);
    await resealAll(db, keys.vault, next);
    const change = new Change(db, keys, now, SERVER);
    change.record('master-key.rotate', null, { from: keys.vault.keyId, to: next.keyId });
    await appendAudit(db, keys, head, change.entries);
  });
}

async function promote({ settings: { masterKey }, random }: AdminOptions): Promise<string | undefined> {
  const old = await readMasterKey(masterKey, random);
  const retired = old && retiredKeyPath(masterKey, old.keyId);
  if (retired) await writeDurably(retired, await readInput(masterKey));
  try {
    await rename(nextKeyPath(masterKey), masterKey);
    await syncDirectory(dirname(masterKey));
  } catch (cause) {
    throw fileError('replace', masterKey, cause);
  }
  return retired;
}

/** With `prepare`, only makes the new key, so that it can be copied to the other servers first. */
export async function rotateMasterKey(options: AdminOptions, { prepare = false } = {}): Promise<Rotation> {
  const { settings, clock, random } = options;
  const { store, masterKeys } = await openDatabase(settings, random);
  try {
    const wasPrepared = existsSync(nextKeyPath(settings.masterKey));
    const next = await nextKey(options);
    const { keyId } = next;
    const isDone = (await readHead(store.reader)).master_key_id === keyId;
    if (prepare && isDone) {
      throw new KbmError('RotationUnfinished', 'the last rotation has not been finished in this folder', {
        hint: 'Run "kbmapi rotate-master-key" without --prepare first.',
      });
    }
    if (prepare)
      return { outcome: 'prepared', keyId, path: nextKeyPath(settings.masterKey), changed: !wasPrepared };
    if (!isDone) await reseal(store, masterKeys, next, clock.now());
    // Before the rename, so that a rerun after a cut still does it.
    await store.scrub();
    const retired = await promote(options);
    return {
      outcome: isDone ? 'finished' : 'rotated',
      keyId,
      path: settings.masterKey,
      retired,
      changed: true,
    };
  } finally {
    await store.close();
  }
}
