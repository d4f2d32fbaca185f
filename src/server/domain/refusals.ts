// What a refused request leaves behind. Strangers cause these writes, so each kind has a quota.
import type { Clock } from '../../common/clock.js';
import { hasCode } from '../../common/errors.js';
import type { SpentSignatureRow } from '../store/tables.js';
import { type Caller, SERVER } from './caller.js';
import type { Ledger } from './ledger.js';

const WINDOW_MS = 600_000;
const ADDRESSES_PER_SUMMARY = 20;

/** So many in ten minutes from one address, and so many from all. */
class Quota {
  readonly #limits: { perAddress: number; total: number };
  readonly #byAddress = new Map<string, number>();
  #start = -Infinity;
  #total = 0;

  constructor(limits: { perAddress: number; total: number }) {
    this.#limits = limits;
  }

  take(address: string, now: number): boolean {
    if (Math.abs(now - this.#start) >= WINDOW_MS) {
      [this.#start, this.#total] = [now, 0];
      this.#byAddress.clear();
    }
    const used = this.#byAddress.get(address) ?? 0;
    if (used >= this.#limits.perAddress || this.#total >= this.#limits.total) return false;
    this.#byAddress.set(address, used + 1);
    this.#total++;
    return true;
  }
}

export class RefusalLog {
  readonly #ledger: Ledger;
  readonly #clock: Clock;
  readonly #records = new Quota({ perAddress: 100, total: 300 });
  readonly #freshSignatures = new Quota({ perAddress: 1000, total: 50_000 });
  /** These stay until their date has passed, which may be never. */
  readonly #futureSignatures = new Quota({ perAddress: 20, total: 300 });
  #counted = new Map<string, number>();

  constructor(ledger: Ledger, clock: Clock) {
    this.#ledger = ledger;
    this.#clock = clock;
  }

  /** Audits a refused credential. Past the quota it is only counted. */
  async record(caller: Caller, subject: string | null, detail: Record<string, unknown>): Promise<void> {
    const address = caller.address ?? 'unknown';
    if (this.#records.take(address, this.#clock.now())) {
      await this.#ledger.admit(caller, (change) => change.record('credential.refuse', subject, detail));
      return;
    }
    const name =
      this.#counted.has(address) || this.#counted.size < ADDRESSES_PER_SUMMARY ? address : 'others';
    this.#counted.set(name, (this.#counted.get(name) ?? 0) + 1);
  }

  /** Writes one record for all the refusals that were only counted. */
  async summarise(): Promise<void> {
    const counted = this.#counted;
    if (counted.size === 0) return;
    this.#counted = new Map();
    const count = [...counted.values()].reduce((sum, each) => sum + each);
    const detail = { count, addresses: Object.fromEntries(counted) };
    await this.#ledger.admit(SERVER, (change) => change.record('credential.flood', null, detail));
  }

  /** Spends a signature that was of no use to its sender, so that it is of none to a listener either. */
  async burn(address: string, signature: SpentSignatureRow, isFuture: boolean): Promise<void> {
    const quota = isFuture ? this.#futureSignatures : this.#freshSignatures;
    if (!quota.take(address, this.#clock.now())) return;
    try {
      await this.#ledger.admit({ kind: 'anonymous', signature }, () => undefined);
    } catch (error) {
      // It was spent already.
      if (!hasCode(error, 'InvalidCredentials')) throw error;
    }
  }
}
