// The way back in for whoever has the server's folder. It needs no credential, and no server need be running.
import { KbmError } from '../../common/errors.js';
import { openDatabase } from '../database.js';
import { SERVER } from '../domain/callers/caller.js';
import type { Change } from '../domain/ledger/change.js';
import { removeAuthenticator } from '../domain/operators/authenticators.js';
import { Ledger } from '../domain/ledger/ledger.js';
import { addOperator, updateOperator } from '../domain/operators/operators.js';
import { findOperator, keysOfOperators } from '../store/operators.js';
import type { AdminOptions } from './rotate-master-key.js';

async function change<T extends object>(
  { settings, clock, random }: AdminOptions,
  work: (tx: Change) => Promise<T>,
): Promise<T & { changed: boolean }> {
  const { store, masterKeys } = await openDatabase(settings, random);
  try {
    return await new Ledger(store, masterKeys, clock).change(SERVER, async (tx) => ({
      ...(await work(tx)),
      changed: tx.entries.length > 0,
    }));
  } finally {
    await store.close();
  }
}

/** An operator who exists is promoted, and gets `keys` beside the old ones. */
export function makeAdmin(options: AdminOptions, name: string, keys: string[]) {
  return change(options, async (tx) => {
    if (keys.length === 0 && (await keysOfOperators(tx.db, [name])).length === 0)
      throw new KbmError('KeyNeeded', `${name} has no key yet`, { hint: 'Give one with --key FILE.pub.' });
    if (await findOperator(tx.db, name)) return updateOperator(tx, name, { role: 'admin', add_keys: keys });
    return addOperator(tx, { name, role: 'admin', keys });
  });
}

export function resetAuthenticator(options: AdminOptions, name: string) {
  return change(options, (tx) => removeAuthenticator(tx, name).then(() => ({ name })));
}
