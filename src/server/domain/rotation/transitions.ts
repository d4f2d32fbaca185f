// Starting, repeating and cancelling transitions.
import { findConfiguration } from '../../store/configurations.js';
import { renewOrder } from '../../store/doubts.js';
import type { CardRow, ConfigurationRow, TransitionRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { countNodes, dismissNodes, enlistFleet, requeueNodes } from '../../store/transition-nodes.js';
import {
  insertTransition,
  openTransitions,
  saveTransition,
  supersedeTransitions,
} from '../../store/transitions.js';
import type { Change } from '../ledger/change.js';
import { invalid } from '../errors.js';
import { goalOf, hasReached, isSameGoal } from './goals.js';
import { fleetState, type Order, type Plan, planForCard, planForFleet, UNDER_WAY } from './plans.js';
import {
  countedAs,
  endTransition,
  enter,
  newNode,
  noteActivity,
  recordTransition,
  settle,
  unfinishedPart,
} from './progress.js';

const DEFAULT_CONCURRENCY = 10;

function create({ db, now }: Change, order: Order, plan: Plan, card?: CardRow): Promise<TransitionRow> {
  return insertTransition(db, {
    ...plan,
    configuration: order.configuration.uuid,
    name: order.name,
    card: card?.guid ?? null,
    concurrency: card ? 1 : (order.concurrency ?? DEFAULT_CONCURRENCY),
    forced: Number(order.force),
    state: 'running',
    superseded: 0,
    // One that seemed older than its configuration would be taken for that of an earlier, removed one.
    created: Math.max(now, order.configuration.created),
    progressed: now,
    ended: null,
    sequence: 0,
    waiting: 0,
    working: 0,
    done: 0,
    failed: 0,
    silent: 0,
  });
}

/** Asking again may change the concurrency or add force. Without force it gives stalled nodes another try. */
async function repeat(change: Change, transition: TransitionRow, order: Order): Promise<void> {
  const concurrency = (transition.card ? undefined : order.concurrency) ?? transition.concurrency;
  const forced = order.force ? 1 : transition.forced;
  const isStalled = transition.state === 'stalled';
  const isSame = concurrency === transition.concurrency && forced === transition.forced;
  const hasNodesInDoubt = await renewOrder(change.db, transition.ordinal);
  if (!isStalled && isSame && !hasNodesInDoubt) return;
  Object.assign(transition, { concurrency, forced });
  if (isStalled && !forced) {
    const waiting = transition.waiting + transition.failed + transition.silent;
    Object.assign(transition, { waiting, failed: 0, silent: 0, sequence: transition.sequence + 1 });
    noteActivity(transition, change.now);
    await requeueNodes(change.db, transition);
  }
  recordTransition(change, 'update', transition);
  await settle(change, transition, isStalled);
}

/** With force, a stalled transition counts as finished, and so does a staging that is to be activated. */
async function overtake(change: Change, open: TransitionRow, { name, configuration, force }: Order) {
  const isNextStep =
    open.name === 'stage' && name === 'activate' && open.configuration === configuration.uuid;
  const mayBeForced = open.state === 'stalled' || isNextStep;
  if (mayBeForced && force) return endTransition(change, Object.assign(open, { forced: 1 }), 'finished');
  const choices = mayBeForced ? 'wait for it, cancel it, or use force' : 'wait for it, or cancel it';
  throw invalid(
    `the recovery configuration ${open.configuration} is still ${UNDER_WAY[open.name]}: ${choices}`,
  );
}

async function startForFleet(change: Change, order: Order, open: TransitionRow[]): Promise<TransitionRow> {
  const { db } = change;
  for (const other of open) {
    if (other.card) await endTransition(change, other, 'cancelled');
    else await overtake(change, other, order);
  }
  const configuration = (await findConfiguration(db, order.configuration.uuid)) ?? order.configuration;
  const plan = await planForFleet(db, { ...order, configuration });
  await supersedeTransitions(db);
  const transition = await create(change, order, plan);
  await enlistFleet(db, transition);
  for (const { state, count } of await countNodes(db, transition.ordinal))
    transition[countedAs(state)] += count;
  recordTransition(change, 'start', transition);
  await settle(change, transition);
  return transition;
}

async function startForCard(change: Change, order: Order, card: CardRow): Promise<TransitionRow> {
  const { db } = change;
  const earlier = await unfinishedPart(db, card);
  if (earlier && !earlier.transition.card && earlier.transition.state !== 'cancelled') {
    const { name, configuration } = earlier.transition;
    throw invalid(`card ${card.guid} has yet to finish ${UNDER_WAY[name]} ${configuration}: choose another`);
  }
  const plan = await planForCard(db, order, card);
  if (earlier) {
    earlier.transition[countedAs(earlier.node.state)]--;
    if (earlier.transition.ended === null) await endTransition(change, earlier.transition, 'cancelled');
    else await saveTransition(db, earlier.transition);
  }
  const transition = await create(change, order, plan, card);
  const goal = goalOf(transition, card);
  const isThere =
    !earlier &&
    !card.in_doubt &&
    isSameGoal(goal, card) &&
    hasReached(goal, await tokensOfCard(db, card.guid));
  recordTransition(change, 'start', transition);
  await enter(change, { card, node: newNode(card, transition, isThere ? 'done' : 'waiting'), transition });
  return transition;
}

export interface Started {
  transition: TransitionRow;
  isNew: boolean;
}

/** For the whole fleet, or for `card` alone. */
export async function startTransition(change: Change, order: Order, card?: CardRow): Promise<Started> {
  const open = await openTransitions(change.db);
  const same = open.find(
    (each) =>
      each.configuration === order.configuration.uuid &&
      each.name === order.name &&
      each.card === (card?.guid ?? null),
  );
  if (same) {
    await repeat(change, same, order);
    return { transition: same, isNew: false };
  }
  const started = card ? startForCard(change, order, card) : startForFleet(change, order, open);
  return { transition: await started, isNew: true };
}

/** No further node begins. Nothing is rolled back, and nodes that have begun go on. */
export async function cancelTransition(change: Change, { uuid }: ConfigurationRow, card?: CardRow) {
  const { db } = change;
  const open = (await openTransitions(db)).filter(({ configuration }) => configuration === uuid);
  const transition = card
    ? open.find((each) => each.card === card.guid)
    : (open.find((each) => !each.card) ?? open.at(-1));
  if (!transition) throw invalid('the recovery configuration has no transition to cancel');
  await endTransition(change, transition, 'cancelled');
  const { active } = await fleetState(db);
  await dismissNodes(db, transition.ordinal, transition.card ? undefined : (active ?? undefined));
  return transition;
}
