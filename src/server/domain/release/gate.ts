// What a card's row alone decides, so that the PIN path needs no statement for it.
import type { Policy } from '../../../protocol/schemas/release.js';
import type { Settings } from '../../settings.js';
import type { CardRow } from '../../store/tables.js';
import { Refusal } from '../errors.js';

export const policyOf = ({ defaultPolicy }: Settings, card: Pick<CardRow, 'policy'>): Policy =>
  card.policy ?? defaultPolicy;

/** How a transition explains a node that it cannot move. */
export const LOCKED_NODE = 'its card is locked';

/** Refused because of the lock on the card `guid`, which need not be the card that asked. */
export class LockedOut extends Refusal {
  constructor(
    readonly guid: string,
    what = `card ${guid} is locked`,
  ) {
    super(
      403,
      'CardLocked',
      `${what}. An admin can lift the lock with "kbmctl pivtoken policy ${guid} approval"`,
    );
  }
}

export function refuseIfLocked(card: CardRow | undefined): void {
  if (card?.policy === 'locked') throw new LockedOut(card.guid);
}
