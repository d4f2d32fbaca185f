// Going back to a backup must not free a card that has been locked, or put under approval, since.
import { requireCard } from '../domain/cards/require-card.js';
import type { Change } from '../domain/ledger/change.js';
import { isNodeMark, leaveMarks, marksOf, strictest } from '../domain/release/marks.js';
import { applyPolicy, loosens } from '../domain/release/policy.js';
import type { Settings } from '../settings.js';
import { allCardPolicies, allMarks } from '../store/policies.js';
import { tryToRead } from '../store/store.js';
import type { CardRow, Db, PolicyMarkRow } from '../store/tables.js';

export interface Policies {
  cards: Awaited<ReturnType<typeof allCardPolicies>>;
  marks: PolicyMarkRow[];
}

/** Undefined for a database that is empty, too old or damaged, none of which may stand in the way of a restore. */
export function readPolicies(db: Db): Promise<Policies | undefined> {
  return tryToRead(db, async () => ({ cards: await allCardPolicies(db), marks: await allMarks(db) }));
}

const identityOf = ({ guid, auth_key }: Pick<CardRow, 'guid' | 'auth_key'>) => `${guid} ${auth_key}`;

/** Call it on the restored database. Returns how many of its cards got a stricter policy. */
export async function keepStricterPolicies(settings: Settings, change: Change, { cards, marks }: Policies) {
  const { db } = change;
  const unmatched = new Map(cards.map((card) => [identityOf(card), card]));
  // A node's mark may be that of any card that has been there.
  const ownMarks = new Map(marks.filter(({ mark }) => !isNodeMark(mark)).map((row) => [row.mark, row]));
  let tightened = 0;
  for (const card of await allCardPolicies(db)) {
    const later =
      unmatched.get(identityOf(card)) ?? strictest(marksOf(card).flatMap((mark) => ownMarks.get(mark) ?? []));
    unmatched.delete(identityOf(card));
    const policy = later?.policy ?? null;
    if (!later || !loosens({ guid: card.guid, policy }, card.policy ?? null)) continue;
    change.record('card.policy', card.guid, { from: card.policy ?? 'default', to: policy ?? 'default' });
    await applyPolicy(settings, change, await requireCard(db, card.guid), policy);
    tightened++;
  }
  for (const { mark, card: guid, policy } of marks) await leaveMarks(db, { guid, policy }, [mark]);
  for (const card of unmatched.values()) await leaveMarks(db, card, marksOf(card));
  return tightened;
}
