// Cards that come and go while the fleet is in transition.
import { updateCard } from '../../store/cards.js';
import { configurationsInService } from '../../store/configurations.js';
import type { CardRow, Db, TransitionRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { deleteNode, findNode } from '../../store/transition-nodes.js';
import { fleetTransition, getTransition } from '../../store/transitions.js';
import type { Change } from '../ledger/change.js';
import { invalid } from '../errors.js';
import { type Goal, goalOf, hasReached } from './goals.js';
import {
  askFor,
  countedAs,
  endTransition,
  enter,
  newNode,
  notDone,
  noteActivity,
  settle,
  unfinishedPart,
} from './progress.js';

/** Where a card that joins the fleet should be. A restored card stays as it `was` if nothing is active. */
export async function desiredStateOfNewCard(db: Db, was?: Goal): Promise<Goal> {
  const inService = await configurationsInService(db);
  const latest = await fleetTransition(db);
  const open = latest?.ended === null ? latest : undefined;
  const active =
    open?.goal_active ?? inService.find(({ activated }) => activated !== null)?.uuid ?? was?.desired_active;
  if (!active) {
    throw invalid(
      'cannot create a PIVToken without a valid recovery configuration: an operator must add one with "kbmctl recovery add"',
      'NoRecoveryConfiguration',
    );
  }
  const staged = open ? open.goal_staged : inService.find(({ activated }) => activated === null)?.uuid;
  return { desired_active: active, desired_staged: staged && staged !== active ? staged : null };
}

/** A replacement reseals every volume anyway, so it goes straight to where the lost card was headed. */
export async function desiredStateOfSuccessor(db: Db, old: CardRow): Promise<Goal> {
  const part = await unfinishedPart(db, old);
  return part ? goalOf(part.transition, old) : old;
}

/** A forced transition finishes before its last nodes do, and still lets them in a few at a time. */
const isUnderWay = (transition: TransitionRow) => transition.state !== 'cancelled' && notDone(transition) > 0;

export async function joinTransition(change: Change, card: CardRow, how: 'enrolled' | 'restored') {
  const isRestored = how === 'restored';
  if (isRestored) await askFor(change, card, card);
  const transition = await fleetTransition(change.db);
  if (!transition || !isUnderWay(transition)) return;
  const isThere =
    !isRestored && hasReached(goalOf(transition, card), await tokensOfCard(change.db, card.guid));
  const node = newNode(card, transition, isRestored ? 'waiting' : isThere ? 'done' : 'joined');
  // It has been given the goal, and has disks to change like any other node.
  if (isRestored) Object.assign(node, { admitted: change.now, stale: 1 });
  if (!isThere) noteActivity(transition, change.now);
  await enter(change, { card, node, transition });
}

/** Returns the transition if it still counted the card. The caller must save it. */
async function removeNode(db: Db, guid: string): Promise<TransitionRow | undefined> {
  const node = await findNode(db, guid);
  if (!node) return undefined;
  await deleteNode(db, guid);
  const transition = await getTransition(db, node.transition);
  if (node.state === 'done' && !isUnderWay(transition)) return undefined;
  transition[countedAs(node.state)]--;
  return transition;
}

export async function leaveTransition(change: Change, guid: string): Promise<void> {
  const transition = await removeNode(change.db, guid);
  if (transition?.card && transition.ended === null) await endTransition(change, transition, 'cancelled');
  else if (transition) await settle(change, transition);
}

/** The new card is not done until it reports, even if the old one was. */
export async function succeedInTransition(change: Change, old: CardRow, successor: CardRow): Promise<void> {
  const card = { ...successor, polls: old.polls ?? null };
  await updateCard(change.db, card.guid, { polls: card.polls });
  const transition = await removeNode(change.db, old.guid);
  if (!transition) return;
  transition.card &&= card.guid;
  noteActivity(transition, change.now);
  await enter(change, { card, node: newNode(card, transition, 'joined'), transition });
}
