// Whether a card's kbmd is listening to any of the servers, so that a recovery elsewhere can ask before retiring it.
import { endListening, updateCard } from '../../store/cards.js';
import type { Db } from '../../store/tables.js';
import type { Caller } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import type { Uses } from '../uses.js';
import { requireCard } from './require-card.js';

/** From the end of one poll to the start of the next, with room for servers whose clocks differ. */
const GAP_MS = 15_000;

/** The card counts as in touch while `poll` waits, and until the next if that brought no news, which is undefined. */
export async function whileListening<T>(
  { clock, ledger, stopping }: Uses<'clock' | 'ledger' | 'stopping'>,
  { caller, guid, seconds }: { caller: Caller; guid: string; seconds: number },
  poll: () => Promise<T>,
): Promise<T> {
  if (seconds === 0) return poll();
  const until = clock.now() + seconds * 1000 + GAP_MS;
  // The poll neither waits for the mark nor fails with it, and a mark that stays runs out by itself.
  const write = (work: (db: Db) => Promise<void>) =>
    void ledger.change(caller, ({ db }) => work(db)).catch(() => undefined);
  write((db) => updateCard(db, guid, { listening_until: until }));
  let isQuiet = false;
  try {
    const news = await poll();
    isQuiet = news === undefined;
    return news;
  } finally {
    // A node whose server stops goes to another, or comes back.
    if (!isQuiet && !stopping.aborted) write((db) => endListening(db, guid, until));
  }
}

export async function isInTouch({ db, now }: Change, guid: string): Promise<boolean> {
  return ((await requireCard(db, guid)).listening_until ?? 0) > now;
}
