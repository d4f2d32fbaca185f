// Moves nodes through a transition. A node takes a place by asking for it, so one that is off holds none.
// Each function changes the rows that it is given, and saves them. None does work that grows with the fleet.
import { updateCard } from '../../store/cards.js';
import {
  configurationsInService,
  findConfiguration,
  updateConfiguration,
} from '../../store/configurations.js';
import type { CardRow, Db, NodeRow, NodeState, TransitionRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { findNode, saveNode } from '../../store/transition-nodes.js';
import { getTransition, saveTransition } from '../../store/transitions.js';
import { endDoubtIfResealed, noteCalledOff } from '../ahead/doubt.js';
import type { Change } from '../ledger/change.js';
import { desiredOf, type Goal, goalOf, hasReached, isSameGoal } from './goals.js';

/** A card with its part in a transition. */
export interface Part {
  card: CardRow;
  node: NodeRow;
  transition: TransitionRow;
}

export const countedAs = (state: NodeState) => (state === 'joined' ? 'waiting' : state);
export const notDone = ({ waiting, working, failed, silent }: TransitionRow) =>
  waiting + working + failed + silent;
export const freePlaces = ({ concurrency, working }: TransitionRow) => Math.max(0, concurrency - working);

export async function unfinishedPart(db: Db, card: CardRow): Promise<Part | undefined> {
  const node = await findNode(db, card.guid);
  if (!node || node.state === 'done') return undefined;
  return { card, node, transition: await getTransition(db, node.transition) };
}

/** Gives the configurations the states that the fleet now has. */
async function adoptGoal({ db, now }: Change, { name, goal_active, goal_staged }: TransitionRow) {
  const inService = await configurationsInService(db);
  const wasActive = inService.find(({ activated }) => activated !== null)?.uuid;
  for (const { uuid, activated } of inService) {
    if (uuid === goal_active) continue;
    if (uuid === goal_staged) await updateConfiguration(db, uuid, { activated: null });
    else await updateConfiguration(db, uuid, activated === null ? { staged: null } : { expired: now });
  }
  if (goal_staged && !inService.some(({ uuid }) => uuid === goal_staged))
    await updateConfiguration(db, goal_staged, { staged: now });
  if (!goal_active || goal_active === wasActive) return;
  const staged = (await findConfiguration(db, goal_active))?.staged ?? now;
  const previous = name === 'activate' ? { previous: wasActive ?? null } : {};
  await updateConfiguration(db, goal_active, { staged, activated: now, expired: null, ...previous });
}

export function recordTransition(change: Change, verb: string, transition: TransitionRow): void {
  const { ordinal: id, name, configuration, card, concurrency, forced, done } = transition;
  const counts = { done, not_done: notDone(transition) };
  const detail = { id, name, configuration, concurrency, forced: forced === 1, ...counts };
  change.record(`${card ? 'canary' : 'transition'}.${verb}`, card ?? configuration, detail);
}

export async function endTransition(
  change: Change,
  transition: TransitionRow,
  state: 'finished' | 'cancelled',
) {
  await saveTransition(change.db, Object.assign(transition, { state, ended: change.now }));
  if (state === 'finished' && !transition.card) await adoptGoal(change, transition);
  recordTransition(change, state === 'finished' ? 'finish' : 'cancel', transition);
}

/** Saves the transition, and ends or stalls it if that is due. `isStuck` discounts nodes that are only retrying. */
export async function settle(change: Change, transition: TransitionRow, isStuck = false): Promise<void> {
  const isOpen = transition.ended === null;
  const hasStalled = transition.waiting === 0 && (transition.working === 0 || isStuck);
  if (isOpen && (notDone(transition) === 0 || (hasStalled && transition.forced)))
    return endTransition(change, transition, 'finished');
  if (transition.state === 'running' && hasStalled) {
    transition.state = 'stalled';
    recordTransition(change, 'stall', transition);
  }
  await saveTransition(change.db, transition);
}

export function noteActivity(transition: TransitionRow, now: number): void {
  transition.progressed = now;
  if (transition.state === 'stalled') transition.state = 'running';
}

/** Counts a node that its transition does not count yet, and saves both. */
export async function enter(change: Change, { card, node, transition }: Part): Promise<void> {
  const isForCnapi = !card.polls && transition.state !== 'cancelled';
  const isAtRest = node.state !== 'working' && node.state !== 'done';
  node.undispatched = isForCnapi && isAtRest ? (node.state === 'waiting' ? 0 : change.now) : null;
  node.sequence = ++transition.sequence;
  transition[countedAs(node.state)]++;
  await saveNode(change.db, node);
  await settle(change, transition);
}

export function newNode(card: CardRow, { ordinal }: TransitionRow, state: NodeState): NodeRow {
  const unset = { admitted: null, heard: null, error: null, task: null, undispatched: null, stale: null };
  return { card: card.guid, transition: ordinal, state, sequence: 0, ...unset };
}

async function move(change: Change, part: Part, changes: Partial<NodeRow> & { state: NodeState }) {
  const { node, transition } = part;
  // Nodes that fail over and over must not keep a transition from stalling.
  if (node.error === null || changes.state === 'done') noteActivity(transition, change.now);
  if (node.state === 'working') transition.freed = change.now;
  transition[countedAs(node.state)]--;
  Object.assign(node, { heard: null, task: null }, changes);
  await enter(change, part);
}

/** Changes what the node is asked for, which also makes any report on its way stale. */
export async function askFor(change: Change, card: CardRow, goal: Goal): Promise<void> {
  await noteCalledOff(change, card, goal);
  const changes = { ...desiredOf(goal), revision: (card.revision ?? 0) + 1 };
  await updateCard(change.db, card.guid, changes);
  Object.assign(card, changes);
}

function recordNode(change: Change, verb: string, { card, transition }: Part, error?: string): void {
  change.record(`node.${verb}`, card.guid, { transition: transition.ordinal, error });
}

/** The transition must have a free place. `task` marks a node that CNAPI is to reach. */
export async function givePlace(change: Change, part: Part, task: string | null = null): Promise<void> {
  await askFor(change, part.card, goalOf(part.transition, part.card));
  recordNode(change, 'start', part);
  await move(change, part, { state: 'working', admitted: change.now, heard: change.now, task });
}

export async function markFailed(change: Change, part: Part, error: string): Promise<void> {
  if (part.node.state === 'failed' && part.node.error === error) return;
  recordNode(change, 'fail', part, error);
  await move(change, part, { state: 'failed', admitted: part.node.admitted ?? change.now, error });
}

export async function markSilent(change: Change, part: Part): Promise<void> {
  recordNode(change, 'silent', part);
  await move(change, part, {
    state: 'silent',
    error: part.node.error ?? 'it began, and did not report in time',
  });
}

/** Call this when the card's tokens have been brought in line with its disks. */
export async function noteReport(change: Change, card: CardRow): Promise<void> {
  await endDoubtIfResealed(change, card);
  const part = await unfinishedPart(change.db, card);
  if (!part) return;
  const tokens = await tokensOfCard(change.db, card.guid);
  const goal = goalOf(part.transition, card);
  if (hasReached(goal, tokens)) {
    if (!isSameGoal(goal, card)) await askFor(change, card, goal);
    recordNode(change, 'done', part);
    await move(change, part, { state: 'done', admitted: null, error: null });
  } else if (part.node.admitted !== null && hasReached(card, tokens)) {
    // What it has finished is the work of an earlier transition.
    recordNode(change, 'requeue', part);
    await move(change, part, { state: 'waiting', admitted: null, error: null });
  }
}
