// What a refused request leaves behind. Strangers cause these writes, so each kind has a quota.
import type { Clock } from '../../../common/clock.js';
import { hasCode } from '../../../common/errors.js';
import type { SpentSignatureRow } from '../../store/tables.js';
import { type Caller, SERVER } from '../callers/caller.js';
import type { Ledger } from '../ledger/ledger.js';

const WINDOW_MS = 600_000;
const NAMES_PER_SUMMARY = 20;

/** So many in a window, by default of ten minutes, from each address or card, and so many from all. */
export class Quota {
  readonly #limits: { each: number; total: number };
  readonly #windowMs: number;
  readonly #used = new Map<string, number>();
  #start = -Infinity;
  #total = 0;

  constructor(limits: { each: number; total: number }, windowMs = WINDOW_MS) {
    this.#windowMs = windowMs;
    this.#limits = limits;
  }

  take(source: string, now: number): boolean {
    if (Math.abs(now - this.#start) >= this.#windowMs) {
      [this.#start, this.#total] = [now, 0];
      this.#used.clear();
    }
    const used = this.#used.get(source) ?? 0;
    if (used >= this.#limits.each || this.#total >= this.#limits.total) return false;
    this.#used.set(source, used + 1);
    this.#total++;
    return true;
  }
}

/** Counts what was past its quota, by address or by card. */
export class Tally {
  readonly #counts = new Map<string, number>();

  add(source: string): void {
    const name = this.#counts.has(source) || this.#counts.size < NAMES_PER_SUMMARY ? source : 'others';
    this.#counts.set(name, (this.#counts.get(name) ?? 0) + 1);
  }

  drain(): { count: number; names: Record<string, number> } {
    const names = Object.fromEntries(this.#counts);
    this.#counts.clear();
    return { count: Object.values(names).reduce((sum, each) => sum + each, 0), names };
  }
}

export class RefusalLog {
  readonly #ledger: Ledger;
  readonly #clock: Clock;
  readonly #records = new Quota({ each: 100, total: 300 });
  readonly #freshSignatures = new Quota({ each: 1000, total: 50_000 });
  /** These stay until their date has passed, which may be never. */
  readonly #futureSignatures = new Quota({ each: 20, total: 300 });
  readonly #counted = new Tally();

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
    this.#counted.add(address);
  }

  /** Writes one record for all the refusals that were only counted. */
  async summarise(): Promise<void> {
    const { count, names: addresses } = this.#counted.drain();
    if (count === 0) return;
    const detail = { count, addresses };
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
