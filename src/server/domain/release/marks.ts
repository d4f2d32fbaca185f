// A policy outlives its card as marks on all that the card was known by. They bind only cards that arrive
// afterwards: one that is registered and stays where it is answers to its own row alone.
import { parseSshKey, sshFingerprint } from '../../../common/crypto/ssh-key.js';
import { POLICIES, type Policy } from '../../../protocol/schemas/release.js';
import { findMarks, restrictedCardsWithKey, saveMarks } from '../../store/policies.js';
import type { CardRow, Db, PolicyMarkRow } from '../../store/tables.js';
import type { Change } from '../ledger/change.js';
import { LockedOut } from './gate.js';

type Marked = Pick<
  CardRow,
  'guid' | 'cn_uuid' | 'auth_key' | 'attested_by' | 'serial' | 'serial_attested' | 'policy'
>;

export const isStricter = (policy: Policy, than: Policy) => POLICIES.indexOf(policy) > POLICIES.indexOf(than);

export const keyIdOf = ({ auth_key }: Pick<CardRow, 'auth_key'>) => sshFingerprint(parseSshKey(auth_key));

const nodeMark = (cnUuid: string) => `node ${cnUuid}`;
export const isNodeMark = (mark: string) => mark.startsWith(nodeMark(''));

/** A serial that is only claimed leaves none, or a stranger could mark anybody's card. */
export function marksOf(card: Marked): string[] {
  const serial = card.serial_attested ? [`serial ${card.serial ?? ''} of ${card.attested_by ?? ''}`] : [];
  return [`key ${keyIdOf(card)}`, ...serial, `GUID ${card.guid}`, nodeMark(card.cn_uuid)];
}

export function strictest(rows: PolicyMarkRow[]): PolicyMarkRow | undefined {
  return rows.find(({ policy }) => policy === 'locked') ?? rows[0];
}

/** Never weakens a mark that another card has left. */
export async function leaveMarks(
  db: Db,
  { guid, policy }: Pick<CardRow, 'guid' | 'policy'>,
  marks: string[],
): Promise<void> {
  if (!policy || policy === 'auto') return;
  const stronger = (await findMarks(db, marks)).filter((row) => isStricter(row.policy, policy));
  const free = marks.filter((mark) => !stronger.some((row) => row.mark === mark));
  await saveMarks(db, free, { card: guid, policy });
}

function inherit(change: Change, card: Marked, found: PolicyMarkRow | undefined): Policy | null {
  if (!found || !isStricter(found.policy, card.policy ?? 'auto')) return card.policy ?? null;
  change.record('card.inherit', card.guid, { policy: found.policy, from: found.card, by: found.mark });
  return found.policy;
}

/** A newcomer is turned away and not locked in its turn, so that no stranger's record comes to hold the node. */
function refuseLock(found: PolicyMarkRow | undefined): void {
  if (found?.policy === 'locked')
    throw new LockedOut(found.card, `the ${found.mark} is that of card ${found.card}, which is locked`);
}

/**
 * The columns of a card that is about to be inserted. Its `policy` is the one that it brings along.
 * `heldNode` is that of the card it replaces, whose own row has the say there, and not an earlier card's mark.
 */
export async function policyOnArrival(
  change: Change,
  card: Marked,
  how: 'registered' | 'restored',
  heldNode?: string,
): Promise<Pick<CardRow, 'policy' | 'key_id'>> {
  const key_id = keyIdOf(card);
  const twins = (await restrictedCardsWithKey(change.db, key_id)).flatMap(({ guid, policy }) =>
    policy ? { mark: `key ${key_id}`, card: guid, policy } : [],
  );
  const marks = marksOf(card).filter((mark) => heldNode === undefined || mark !== nodeMark(heldNode));
  const found = strictest([...twins, ...(await findMarks(change.db, marks))]);
  if (how === 'registered') refuseLock(found);
  return { policy: inherit(change, card, found), key_id };
}

/** The card's policy on its new node. The node that it leaves keeps a mark. */
export async function policyAfterMove(change: Change, card: CardRow, cnUuid: string): Promise<Policy | null> {
  const [found] = await findMarks(change.db, [nodeMark(cnUuid)]);
  if (card.policy !== 'locked') refuseLock(found);
  await leaveMarks(change.db, card, [nodeMark(card.cn_uuid)]);
  return inherit(change, card, found);
}
