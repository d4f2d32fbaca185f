import type { Random } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { MasterKeys } from './domain/ledger/master-keys.js';
import type { Settings } from './settings.js';
import { readHead } from './store/audit.js';
import { appliedMigrations, changeSchema, migrate } from './store/migrate.js';
import { openStore } from './store/open.js';
import type { Store } from './store/store.js';

export interface Database {
  store: Store;
  masterKeys: MasterKeys;
  /** Those applied just now. */
  migrations: string[];
}

/** Opens a database that `init` has set up, checks the master key against it, and brings its schema up to date. */
export async function openDatabase(
  settings: Settings,
  random: Random,
  { upgrade = true } = {},
): Promise<Database> {
  const store = await openStore(settings.database, { readOnly: !upgrade });
  try {
    if ((await appliedMigrations(store, store.reader)).length === 0) {
      throw new KbmError('NotInitialised', `${store.name} holds no kbm data`, {
        hint: 'Check the "database" setting, or bring the data back with "kbmapi restore".',
      });
    }
    const masterKeys = new MasterKeys(settings.masterKey, random);
    const migrations = await changeSchema(store, async (db) => {
      const applied = upgrade ? await migrate(store, db) : [];
      // Within the transaction, so that a server with the wrong key leaves the schema alone.
      await masterKeys.keysFor(await readHead(db));
      return applied;
    });
    return { store, masterKeys, migrations };
  } catch (error) {
    await store.close();
    throw error;
  }
}
