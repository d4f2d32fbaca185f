// What a locked card's attempts leave behind. A thief chooses how many there are, so each kind has a quota.
// They are not those of other refusals, which a stranger could use up first.
import { findCard } from '../../store/cards.js';
import { actorOf, type Caller, SERVER } from '../callers/caller.js';
import { Quota, Tally } from '../audit/refusals.js';
import type { Uses } from '../uses.js';
import { announce } from './webhook.js';

type LockoutLogServices = Uses<'clock' | 'ledger' | 'random' | 'webhook'>;

export class LockoutLog {
  readonly #records = new Quota({ each: 50, total: 1000 });
  readonly #announcements = new Quota({ each: 1, total: 1000 });
  readonly #counted = new Tally();

  constructor(private readonly services: LockoutLogServices) {}

  /** `guid` is the card whose lock was met. */
  async record(origin: Caller, signer: Caller | undefined, guid: string, route: string): Promise<void> {
    const { ledger, clock } = this.services;
    if (!this.#records.take(guid, clock.now())) {
      this.#counted.add(guid);
      return;
    }
    const detail = { route, signed_as: signer && actorOf(signer) };
    const isNews = this.#announcements.take(guid, clock.now());
    await ledger.change(origin, async (change) => {
      change.record('card.locked-out', guid, detail);
      if (!isNews) return;
      const cn_uuid = (await findCard(change.db, guid))?.cn_uuid;
      const attempt = { pivtoken: guid, cn_uuid, address: origin.address, ...detail };
      await announce(this.services, change, 'card.locked-out', { attempt });
    });
  }

  /** Writes one record for all the attempts that were only counted. */
  async summarise(): Promise<void> {
    const { count, names: cards } = this.#counted.drain();
    if (count > 0)
      await this.services.ledger.admit(SERVER, (change) =>
        change.record('card.flood', null, { count, cards }),
      );
  }
}
