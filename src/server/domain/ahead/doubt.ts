// A card is in doubt while its node may be further on than the database. A disk key is derived from its token,
// so a token that the node may have left is barred: it is never handed out again.
import { type ClaimedVolume, NO_VOLUMES, parseClaim } from '../../../protocol/claim.js';
import { updateCard } from '../../store/cards.js';
import { addPastTokens } from '../../store/past-tokens.js';
import { tokensOfCard, updateTokens } from '../../store/recovery-tokens.js';
import type { CardRow, Db, TokenRow } from '../../store/tables.js';
import type { Change } from '../ledger/change.js';
import { isActive, isStaged, isUnexpired, uuidsOf } from '../recovery/recovery-token-rules.js';
import { type Goal, tokenToActivate } from '../rotation/goals.js';
import { isNodeAhead, isPromoted } from './evidence.js';

async function bar(change: Change, card: CardRow, tokens: TokenRow[]): Promise<void> {
  const uuids = uuidsOf(tokens.filter((token) => isUnexpired(token) && !token.barred));
  await updateTokens(change.db, card.guid, uuids, { barred: 1 });
  if (uuids.length > 0) change.record('token.bar', card.guid, { uuids });
}

async function setDoubt(db: Db, card: CardRow, doubt: Pick<CardRow, 'in_doubt' | 'claim'>): Promise<void> {
  await updateCard(db, card.guid, doubt);
  Object.assign(card, doubt);
}

/** `isNews` if the node may have left one of the card's tokens since its last claim was kept. */
export async function keepClaim(change: Change, card: CardRow, claim: string, isNews: boolean) {
  if (isNews) await bar(change, card, await tokensOfCard(change.db, card.guid));
  if (claim !== card.claim) await setDoubt(change.db, card, { in_doubt: card.in_doubt ?? change.now, claim });
}

/** For a node that does not say what it holds, and is about to be given tokens. */
export const assumeMoved = (change: Change, card: CardRow) =>
  keepClaim(change, card, NO_VOLUMES, card.claim !== NO_VOLUMES);

/** A disk that turns up later with one of the tokens that the node claimed is then merely old. */
export async function endDoubt(change: Change, card: CardRow): Promise<void> {
  const live = uuidsOf((await tokensOfCard(change.db, card.guid)).filter(isUnexpired));
  for (const { card: guid, active, staged } of parseClaim(card.claim)) {
    const left = [active.token, staged?.token ?? ''].filter((uuid) => uuid !== '' && !live.includes(uuid));
    if (guid === card.guid) await addPastTokens(change.db, guid, left);
  }
  await setDoubt(change.db, card, { in_doubt: null, claim: null });
  change.record('card.confirm', card.guid);
}

/** Call this when the card's tokens have been brought in line with its disks. */
export async function endDoubtIfResealed(change: Change, card: CardRow): Promise<void> {
  if (!card.claim) return;
  const active = (await tokensOfCard(change.db, card.guid)).find(isActive);
  if (active?.configuration === card.desired_active && !active.barred) await endDoubt(change, card);
}

/** A volume that has gone on to a token without reporting it has left the key that the server would offer. */
export async function barIfLeft(change: Change, card: CardRow, volumes: ClaimedVolume[], renew: boolean) {
  const tokens = await tokensOfCard(change.db, card.guid);
  const offer = tokenToActivate(tokens, card.desired_active, renew);
  const isFurther = (token: TokenRow) =>
    isUnexpired(token) && !isActive(token) && !token.barred && token !== offer;
  const unreported = uuidsOf(tokens.filter(isFurther));
  if (volumes.some(({ active }) => unreported.includes(active.token))) await bar(change, card, tokens);
}

/** The node may still do what it was asked for last. That must not look like the work of a lost future. */
export async function noteCalledOff(change: Change, card: CardRow, goal: Goal): Promise<void> {
  const wanted = [goal.desired_active, goal.desired_staged];
  const dropsStaged = card.desired_staged !== null && !wanted.includes(card.desired_staged);
  if (card.desired_active === goal.desired_active && !dropsStaged) return;
  const tokens = (await tokensOfCard(change.db, card.guid)).filter(isUnexpired);
  const isCalledOff = (token: TokenRow) =>
    token.configuration === card.desired_active && token.configuration !== goal.desired_active;
  const unreported = tokens.filter((token) => isCalledOff(token) && !isActive(token));
  await addPastTokens(change.db, card.guid, uuidsOf(unreported));
  const dropped = tokens.filter((token) => isStaged(token) && !wanted.includes(token.configuration));
  // If it did activate one, it has left the token that is active on record.
  await bar(change, card, unreported.length > 0 ? tokens : dropped);
}

/** Disks that are still sealed to a card that leaves are behind its successor, unless they were ahead of it. */
export async function noteDeparture({ db }: Change, card: CardRow): Promise<void> {
  if (isNodeAhead(card)) return;
  const tokens = await tokensOfCard(db, card.guid);
  await addPastTokens(db, card.guid, uuidsOf(tokens.filter((token) => !isPromoted(card, token))));
}
