// Tells a volume that has moved on without this database from one that the database accounts for.
import { type ClaimedEbox, type ClaimedVolume, parseClaim } from '../../../protocol/claim.js';
import { pastTokensOf } from '../../store/past-tokens.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import type { CardRow, Db, TokenRow } from '../../store/tables.js';
import { isActive, isStaged, isUnexpired } from '../recovery/recovery-token-rules.js';
import type { Goal } from '../rotation/goals.js';

export interface WeighedVolume extends ClaimedVolume {
  /** `behind`: its token is one that the card has left. `moved`: it holds what it was never told to. */
  position: 'behind' | 'current' | 'moved';
  /** The server has never heard of its active token. */
  isUnknown: boolean;
}

/** As opposed to merely in doubt. */
export const isNodeAhead = ({ claim }: Pick<CardRow, 'claim'>) => parseClaim(claim).length > 0;

/** Whether a volume that has the token active must have been told so after the database's time. */
export function isPromoted(card: CardRow, token: TokenRow): boolean {
  if (!isUnexpired(token) || isActive(token) || token.configuration === card.desired_active) return false;
  // One that was made on request is a rotation by hand, which the desired state overrules.
  return token.held === 1 || Boolean(card.in_doubt);
}

/** The tokens of the card that a volume is sealed to. In a replacement, that is not the card which asks. */
interface Records {
  tokens: TokenRow[];
  isPast: (uuid: string) => boolean;
}

function weigh(
  card: CardRow,
  volume: ClaimedVolume,
  { tokens, isPast }: Records,
  isInTransition: boolean,
): WeighedVolume {
  const rowOf = ({ token }: ClaimedEbox) => tokens.find(({ uuid }) => uuid === token);
  // An ebox that names no token shows nothing by itself.
  const isNew = (ebox: ClaimedEbox) =>
    ebox.token === '' ? Boolean(card.in_doubt) : !rowOf(ebox) && !isPast(ebox.token);
  const { active, staged } = volume;
  const [row, isUnknown] = [rowOf(active), isNew(active)];
  const at = (position: WeighedVolume['position']) => ({ ...volume, position, isUnknown });
  if (isUnknown || (staged && volume.card === card.guid && isNew(staged))) return at('moved');
  if (row && isActive(row)) {
    const wasRotatedByHand = !isInTransition && row.configuration !== card.desired_active;
    return at(card.in_doubt && wasRotatedByHand ? 'moved' : 'current');
  }
  // A token that expired while the card was in doubt may be the newest that the node has.
  if (card.in_doubt && row?.expired && row.expired >= card.in_doubt) return at('moved');
  if (isPast(active.token)) return at('behind');
  return at(row && isPromoted(card, row) ? 'moved' : 'current');
}

export async function weighAll(db: Db, card: CardRow, volumes: ClaimedVolume[], isInTransition: boolean) {
  const weighed: WeighedVolume[] = [];
  for (const guid of new Set(volumes.map((volume) => volume.card))) {
    const records = { tokens: await tokensOfCard(db, guid), isPast: await pastTokensOf(db, guid) };
    for (const volume of volumes.filter((each) => each.card === guid))
      weighed.push(weigh(card, volume, records, isInTransition));
  }
  return weighed;
}

/** Whether the node has dropped the staged token that it reported, and that it is meant to keep or activate. */
export function hasUnstaged(goal: Goal, tokens: TokenRow[], volumes: ClaimedVolume[]): boolean {
  const [active, staged] = [tokens.find(isActive), tokens.find(isStaged)];
  if (!staged || staged.barred || ![goal.desired_active, goal.desired_staged].includes(staged.configuration))
    return false;
  // The same holders were staged by hand, and the server itself has had them dropped.
  if (staged.configuration === active?.configuration) return false;
  return (
    volumes.some((volume) => volume.active.token === active?.uuid) &&
    volumes.every((volume) => !volume.staged && volume.active.token !== staged.uuid)
  );
}

/** Whether a volume holds just the two tokens that the node reported last. */
export function isStillStaged(tokens: TokenRow[], volumes: ClaimedVolume[]): boolean {
  const [active, staged] = [tokens.find(isActive), tokens.find(isStaged)];
  if (!active || !staged) return false;
  return volumes.some(
    (volume) => volume.active.token === active.uuid && volume.staged?.token === staged.uuid,
  );
}
