import { decodeBase64, type Random } from '../../../common/bytes.js';
import { hasCode, KbmError } from '../../../common/errors.js';
import { readText } from '../../../common/files.js';
import type { HeadRow } from '../../store/tables.js';
import { AuditChain } from '../audit/chain.js';
import { bindings } from './sealed.js';
import { MASTER_KEY_BYTES, Vault } from './vault.js';

const KEY_PREFIX = 'kbm-master-key-v1:';

/** Where a new master key waits while the database moves to it. */
export const nextKeyPath = (path: string) => `${path}.next`;

export const formatMasterKey = (key: Buffer) => `${KEY_PREFIX}${key.toString('base64')}\n`;

/** Undefined if there is no such file. */
export async function readMasterKey(path: string, random: Random): Promise<Vault | undefined> {
  let text: string;
  try {
    text = (await readText(path)).replace(/[\s>]/g, '');
  } catch (error) {
    if (hasCode(error, 'FileNotFound')) return undefined;
    throw error;
  }
  const key = text.startsWith(KEY_PREFIX) ? decodeBase64(text.slice(KEY_PREFIX.length)) : undefined;
  if (key?.length === MASTER_KEY_BYTES) return new Vault(key, random);
  throw new KbmError('BadMasterKey', `${path} does not hold a master key, or is damaged`, {
    hint: `Put back your copy of it. It is one line that begins with "${KEY_PREFIX}".`,
  });
}

export interface Keys {
  vault: Vault;
  chain: AuditChain;
}

export function openKeys(vault: Vault, head: HeadRow): Keys {
  return { vault, chain: new AuditChain(vault.open(bindings.auditKey(), head.sealed_audit_key)) };
}

/** The master key that the database is sealed under. It follows a rotation made by another process. */
export class MasterKeys {
  readonly #path: string;
  readonly #random: Random;
  #known: { sealedAuditKey: string; keys: Keys } | undefined;

  constructor(path: string, random: Random) {
    this.#path = path;
    this.#random = random;
  }

  async keysFor(head: HeadRow): Promise<Keys> {
    // A rotation changes this, and so does a restore that brings another audit key under the same master key.
    if (this.#known?.sealedAuditKey === head.sealed_audit_key) return this.#known.keys;
    const keys = openKeys(await this.#find(head.master_key_id), head);
    this.#known = { sealedAuditKey: head.sealed_audit_key, keys };
    return keys;
  }

  async #find(keyId: string): Promise<Vault> {
    let current: Vault | undefined;
    // The main file comes twice because a rotation may rename the next key over it meanwhile.
    for (const path of [this.#path, nextKeyPath(this.#path), this.#path]) {
      current = await readMasterKey(path, this.#random);
      if (current?.keyId === keyId) return current;
    }
    const hint = `Put the master key with the id ${keyId} there, from another server or from your copy, and run "kbmapi fingerprint" as root to give it to the service. No PIN can be read without it.`;
    if (!current) throw new KbmError('NoMasterKey', `the master key ${this.#path} is missing`, { hint });
    const message = `${this.#path} is the wrong master key: the database is sealed under another`;
    throw new KbmError('WrongMasterKey', message, { hint });
  }
}
