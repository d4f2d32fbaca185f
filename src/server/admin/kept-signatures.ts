// A signature that was spent after the backup must not work again after a restore.
import { MAX_SKEW_MS } from '../../protocol/signature-verify.js';
import type { Change } from '../domain/ledger/change.js';
import { lastSeen, reckon } from '../domain/time/reckoning.js';
import { updateHead } from '../store/audit.js';
import { readClocks } from '../store/clocks.js';
import { signaturesSince, spendSignatures } from '../store/signatures.js';
import { tryToRead } from '../store/store.js';
import type { Db, SpentSignatureRow } from '../store/tables.js';

const ROWS_AT_ONCE = 1000;

/** Those that are still fresh, by this clock or by one that servers have shown. None if the database is empty or damaged. */
export async function readFreshSignatures(db: Db, now: number): Promise<SpentSignatureRow[]> {
  const clocks = (await tryToRead(db, () => readClocks(db))) ?? [];
  const oldest = reckon(clocks, lastSeen(clocks), now).earliest - MAX_SKEW_MS;
  return (await tryToRead(db, () => signaturesSince(db, oldest))) ?? [];
}

/** `spent` may not be all of them, so the ledger also turns away whatever is dated before now. */
export async function keepSignatures({ db, now }: Change, spent: SpentSignatureRow[]): Promise<void> {
  await updateHead(db, { restored: now });
  for (let start = 0; start < spent.length; start += ROWS_AT_ONCE)
    await spendSignatures(db, spent.slice(start, start + ROWS_AT_ONCE));
}
