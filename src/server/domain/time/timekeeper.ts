// Counts the time that servers have lived through, by which records age, and notices when the clock departs from it.
import { type Clock, uptimeOf } from '../../../common/clock.js';
import type { Logger } from '../../../common/log.js';
import { deleteClocksSeenBefore, readClocks, saveClock, TOLERANCE_MS } from '../../store/clocks.js';
import { dateNewRecords } from '../../store/dating.js';
import type { Store } from '../../store/store.js';
import type { ClockRow } from '../../store/tables.js';
import { SERVER } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import type { Ledger } from '../ledger/ledger.js';
import { Coalesced } from '../../../common/coalesced.js';
import { BEAT_MS, lastSeen, type Reckoning, reckon } from './reckoning.js';

/** A new clock is trusted once no server has shown the old one for this long. */
const HOLD_MS = 3_600_000;
/** For this long a clock may turn out to have been the right one, and come back. */
const CLOCK_MEMORY_MS = 7 * 86_400_000;
/** Skews are rounded to this, so that servers which agree share a row. */
const GRAIN_MS = 60_000;

interface TimekeeperServices {
  clock: Clock;
  ledger: Ledger;
  log: Logger;
  store: Store;
}

/** One instant by three measures. */
interface Instant {
  lived: number;
  uptime: number;
  time: number;
}

type News =
  | { action: 'clock.jump'; detail: { ahead_seconds: number } }
  | { action: 'clock.settle'; detail: { accepted: boolean } };

export class Timekeeper {
  readonly #services: TimekeeperServices;
  readonly #beats = new Coalesced(() => this.#beat());
  #clocks: ClockRow[] = [];
  #last: Instant = { lived: 0, uptime: 0, time: 0 };
  /** How far ahead the clock was, in seconds, when this hold was last reported. */
  #reported: number | undefined;

  constructor(services: TimekeeperServices) {
    this.#services = services;
  }

  /** Call this first. Lived time goes on from where the database has it. */
  async load(): Promise<void> {
    const { store, clock } = this.#services;
    this.#clocks = await readClocks(store.reader);
    this.#last = { lived: lastSeen(this.#clocks), uptime: uptimeOf(clock), time: clock.now() };
  }

  /** It needs no statement, and knows at once of a jump of this server's own clock. */
  reckon(): Reckoning {
    const { clock } = this.#services;
    return reckon(this.#clocks, this.#last.lived + uptimeOf(clock) - this.#last.uptime, clock.now());
  }

  /** Notes this clock and the time that has been lived, and dates new records. */
  async beat(): Promise<Reckoning> {
    await this.#beats.run();
    return this.reckon();
  }

  /** Beats when that is due or the clock has moved. In between it learns of other servers' clocks. */
  async tick(): Promise<void> {
    const { store, clock } = this.#services;
    const elapsed = uptimeOf(clock) - this.#last.uptime;
    if (elapsed >= BEAT_MS || Math.abs(clock.now() - this.#last.time - elapsed) > GRAIN_MS) await this.beat();
    else this.#clocks = await readClocks(store.reader);
  }

  async #beat(): Promise<void> {
    const { ledger, log } = this.#services;
    const { instant, clocks, news } = await ledger.change(SERVER, (change) => this.#note(change));
    [this.#last, this.#clocks] = [instant, clocks];
    if (news?.action === 'clock.jump') {
      this.#reported = news.detail.ahead_seconds;
      log.warn(
        news.detail,
        "pruning is held: this clock has jumped or disagrees with another server's, or no server was running. Check the time. Pruning resumes once the clock is back, or has been the only one for an hour",
      );
    } else if (news) {
      this.#reported = undefined;
      log.info(news.detail, 'pruning has resumed');
    }
  }

  async #note(change: Change) {
    const { db } = change;
    const { clock } = this.#services;
    const known = await readClocks(db);
    const [uptime, time] = [uptimeOf(clock), clock.now()];
    // Servers that run together count the same time once. A restore takes lived time back with the records.
    const since = Math.min(this.#last.lived, lastSeen(known));
    const lived = Math.max(lastSeen(known), since + uptime - this.#last.uptime);
    const reckoning = reckon(known, lived, time);
    const isTrusted = !reckoning.isHeld || reckoning.untrustedFor >= HOLD_MS;
    const skew = Math.round((time - lived) / GRAIN_MS) * GRAIN_MS;
    await saveClock(db, { skew, seen: lived, ...(isTrusted && { trusted: lived }) });
    await deleteClocksSeenBefore(db, lived - CLOCK_MEMORY_MS);
    await dateNewRecords(db, { since, lived, time });
    const news = this.#newsOf(reckoning, isTrusted);
    if (news) change.record(news.action, null, news.detail);
    return { instant: { lived, uptime, time }, clocks: await readClocks(db), news };
  }

  #newsOf({ ahead, isHeld }: Reckoning, isTrusted: boolean): News | undefined {
    if (isTrusted) {
      const wasHeld = isHeld || this.#reported !== undefined;
      return wasHeld ? { action: 'clock.settle', detail: { accepted: isHeld } } : undefined;
    }
    const isKnown = Math.abs(ahead - (this.#reported ?? Infinity) * 1000) <= TOLERANCE_MS;
    return isKnown
      ? undefined
      : { action: 'clock.jump', detail: { ahead_seconds: Math.round(ahead / 1000) } };
  }
}
