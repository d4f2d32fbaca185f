import { createHash } from 'node:crypto';
import { parseClaim } from '../../../protocol/claim.js';
import {
  type DesiredState,
  type DesiredStateQuery,
  desiredStateSchema,
  type Hold,
} from '../../../protocol/schemas/desired-state.js';
import { updateCard } from '../../store/cards.js';
import { isAhead } from '../../store/clocks.js';
import type { CardRow, Db, TokenRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { hasNodeWithoutTurn, saveNode } from '../../store/transition-nodes.js';
import { barIfLeft } from '../ahead/doubt.js';
import { AWAITING_TURN, nodeAhead } from '../ahead/reasons.js';
import { judgeNode, skipToGoal } from '../ahead/verdict.js';
import type { Caller } from '../callers/caller.js';
import { requireCard } from '../cards/require-card.js';
import type { Change } from '../ledger/change.js';
import { abandoned, unavailable } from '../errors.js';
import { policyOf, refuseIfLocked } from '../release/gate.js';
import type { Uses } from '../uses.js';
import {
  isActive,
  issueToken,
  openTokens,
  renewalTime,
  revealTokens,
} from '../recovery/recovery-token-rules.js';
import { tokenToActivate, tokenToStage } from './goals.js';
import type { Poller, Pollers } from './pollers.js';
import { freePlaces, givePlace, markSilent, type Part, unfinishedPart } from './progress.js';

/** How long a node that needs a place, and did not ask to wait, is kept before it is told to come back. */
const PLACE_WAIT_MS = 2000;
/** How long a freed place is kept for nodes that have had none: time for one to be woken on any server. */
const FIRST_TURN_MS = 5000;
const LONG_WAIT_SECONDS = 30;
const ENDINGS_APART_MS = 2000;

/** A card as one request sees it. A token that is missing has yet to be made. */
interface Standing {
  card: CardRow;
  part: Part | undefined;
  active: TokenRow | undefined;
  staged: TokenRow | undefined;
  renewalDue: number;
  /** Set while it must leave free places to others. */
  yieldsUntil: number | undefined;
  /** The node has seen this state already. */
  isKnown: boolean;
}

/** It takes in the sealed secrets, so only somebody who was given these tokens can know it. */
function versionOf(card: CardRow, active: TokenRow, staged: TokenRow | undefined): string {
  const digest = createHash('sha256').update(`${active.sealed_secret} ${staged?.sealed_secret ?? ''}`);
  // So that a node which was waiting when the database was restored comes to say what it holds.
  if (card.in_doubt && !card.claim) digest.update(' unconfirmed');
  return `${card.revision ?? 0}.${digest.digest('hex').slice(0, 32)}`;
}

export const isOfThisRevision = (version: string, card: CardRow) =>
  version.startsWith(`${card.revision ?? 0}.`);

/** Without this, as many failing nodes as there are places would keep all the others out. */
async function endOfYielding(db: Db, { node, transition }: Part, now: number): Promise<number | undefined> {
  const isRetry = node.admitted !== null && (node.state === 'failed' || node.state === 'silent');
  const ends = (transition.freed ?? 0) + FIRST_TURN_MS;
  const isKept = now < ends && !isAhead(ends, now);
  return isRetry && isKept && (await hasNodeWithoutTurn(db, transition)) ? ends : undefined;
}

async function readStanding(
  { settings, clock, timekeeper }: Uses<'clock' | 'settings' | 'timekeeper'>,
  db: Db,
  guid: string,
  { renew, version }: DesiredStateQuery,
): Promise<Standing> {
  const card = await requireCard(db, guid);
  refuseIfLocked(card);
  const [part, tokens] = [await unfinishedPart(db, card), await tokensOfCard(db, guid)];
  const held = tokenToActivate(tokens, card.desired_active, renew);
  const staged = tokenToStage(tokens, card.desired_staged);
  // Renewal is work on the disks too, so it waits while the node is due to take part in a transition.
  const mayRenew = renew && held && isActive(held) && card.desired_staged === null && !part && !card.in_doubt;
  // It takes the PIN as well, and nobody should be asked to approve that with no boot behind it.
  const isFree = policyOf(settings, card) === 'auto';
  const renewalDue =
    mayRenew && isFree ? renewalTime({ timekeeper }, held, settings.rekeyInterval, clock.now()) : Infinity;
  const active = renewalDue <= clock.now() ? undefined : held;
  const isComplete = active && (card.desired_staged === null || staged);
  const isKnown = isComplete ? versionOf(card, active, staged) === version : false;
  const yieldsUntil = part && (await endOfYielding(db, part, clock.now()));
  return { card, part, active, staged, renewalDue, yieldsUntil, isKnown };
}

/** One that has failed and is only listening is left to its own back-off. */
function wantsPlace({ part, isKnown, yieldsUntil }: Standing): boolean {
  if (yieldsUntil !== undefined) return false;
  if (!part || part.node.state === 'working' || part.node.state === 'joined') return false;
  return part.node.state === 'waiting' || part.node.admitted === null || !isKnown;
}

const canStart = (standing: Standing) =>
  wantsPlace(standing) && standing.part !== undefined && freePlaces(standing.part.transition) > 0;

/** It would set to work on whatever it was told: going back is as much work as going on. */
const mustBeKeptWaiting = ({ part, isKnown }: Standing) =>
  !isKnown && part !== undefined && part.node.admitted !== null && part.node.state !== 'working';

/** A node that asks again is about to start over. It may not keep its place for ever that way. */
async function extendPlace({ settings }: Uses<'settings'>, change: Change, part: Part): Promise<void> {
  const heldFor = Math.abs(change.now - (part.node.admitted ?? 0));
  if (heldFor > settings.transitionTimeout * 1000) await markSilent(change, part);
  else await saveNode(change.db, { ...part.node, heard: change.now });
}

async function notePolling({ db }: Change, { card, part }: Standing): Promise<void> {
  if (card.polls) return;
  card.polls = 1;
  await updateCard(db, card.guid, { polls: 1 });
  if (part) await saveNode(db, Object.assign(part.node, { undispatched: null }));
}

/** Gives or extends the node's place, if it is to have one. */
async function pace(services: Uses<'settings'>, change: Change, standing: Standing): Promise<void> {
  const { part, isKnown } = standing;
  if (part && canStart(standing)) await givePlace(change, part);
  else if (part?.node.state === 'working' && !isKnown) await extendPlace(services, change, part);
}

/** Returns what the node must leave as it is. Nothing is sealed from a `brief` request, so that is not judged. */
async function admit(
  services: Uses<'settings'>,
  change: Change,
  standing: Standing,
  query: DesiredStateQuery,
) {
  const { card, part } = standing;
  const hold = query.brief ? undefined : await judgeNode(change, card, part, query);
  if (hold?.keep === 'all') return hold;
  await pace(services, change, standing);
  if (card.in_doubt && part && !query.brief) {
    if (part.node.state !== 'working' && part.node.state !== 'joined') return AWAITING_TURN;
    await skipToGoal(change, part);
  }
  if (query.sealed && !hold) await barIfLeft(change, card, parseClaim(query.sealed), query.renew);
  return hold;
}

async function handOut(
  services: Uses<'clock' | 'random' | 'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
  query: DesiredStateQuery,
): Promise<{ standing: Standing; state?: DesiredState; refused?: Hold }> {
  let standing = await readStanding(services, change.db, guid, query);
  // Enrolment asks too, even on a node that only cn-agent will rotate.
  if (query.renew || query.wait > 0) await notePolling(change, standing);
  const hold = await admit(services, change, standing, query);
  if (standing.part || query.sealed) standing = await readStanding(services, change.db, guid, query);
  // A node that makes no claim knows nothing of holds, and would seal whatever it was given.
  if (hold && !query.sealed) return hold === AWAITING_TURN ? { standing } : { standing, refused: hold };
  if (!hold && mustBeKeptWaiting(standing)) return { standing };
  const { card } = standing;
  const issue = (configuration: string) =>
    issueToken(services, change, card, { configuration, state: 'held' });
  const active = standing.active ?? (await issue(card.desired_active));
  const staged =
    standing.staged ?? (card.desired_staged === null ? undefined : await issue(card.desired_staged));
  const release = standing.isKnown ? openTokens : revealTokens;
  const opened = await release(change, card, staged ? [active, staged] : [active]);
  const version = versionOf(card, active, staged);
  const state = desiredStateSchema.parse({ version, active: opened[0], staged: opened[1], hold });
  return { standing, state };
}

/** Long waits end a little early and together, so that an idle fleet's polls share their transactions. */
function endOfWait(started: number, { version, wait }: DesiredStateQuery): number {
  if (version === undefined) return started;
  const ends = started + wait * 1000;
  return wait < LONG_WAIT_SECONDS ? ends : ends - (ends % ENDINGS_APART_MS);
}

interface Poll {
  caller: Caller;
  guid: string;
  query: DesiredStateQuery;
  poller: Poller;
  started: number;
}

/** The answer, or when to look again. It keeps no row, since ten thousand polls would hold them for minutes. */
async function look(
  services: Uses<'clock' | 'ledger' | 'random' | 'settings' | 'store' | 'timekeeper'>,
  { caller, guid, query, poller, started }: Poll,
): Promise<{ state: DesiredState } | { next: number; wantsPlace: boolean; isAtRest: boolean }> {
  const { clock, ledger, store } = services;
  const waitEnds = endOfWait(started, query);
  // A clock that has been put back would make the wait longer by as much.
  const isOver = (end: number) => poller.isEvicted || clock.now() >= end || clock.now() < started;
  let standing = isOver(waitEnds) ? undefined : await readStanding(services, store.reader, guid, query);
  let ends = waitEnds;
  if (!standing?.isKnown || canStart(standing)) {
    // Secrets leave only from a change, in which the ledger confirms the caller's credential once more.
    const outcome = await ledger.change(caller, (change) => handOut(services, change, guid, query));
    if (outcome.refused) throw nodeAhead(outcome.refused.reason);
    standing = outcome.standing;
    if (outcome.state && (!standing.isKnown || isOver(waitEnds))) return { state: outcome.state };
    if (!outcome.state) ends = Math.max(waitEnds, started + PLACE_WAIT_MS);
    if (!outcome.state && isOver(ends))
      throw unavailable('this node must wait its turn: as many nodes are changing holders as may at a time');
  }
  const next = Math.min(ends, standing.renewalDue, standing.yieldsUntil ?? Infinity);
  return { next, wantsPlace: wantsPlace(standing), isAtRest: standing.isKnown && standing.card.polls === 1 };
}

/** Undefined for a `brief` request whose version still holds. */
export async function awaitDesiredState(
  services: Uses<'clock' | 'ledger' | 'random' | 'settings' | 'stopping' | 'store' | 'timekeeper'> & {
    pollers: Pollers;
  },
  caller: Caller,
  guid: string,
  query: DesiredStateQuery,
  signal: AbortSignal,
): Promise<DesiredState | undefined> {
  const { clock, pollers } = services;
  const started = clock.now();
  const poller = await pollers.open(guid, signal);
  try {
    while (!signal.aborted) {
      const seen = await look(services, { caller, guid, query, poller, started });
      if ('state' in seen)
        return query.brief && seen.state.version === query.version ? undefined : seen.state;
      await poller.wait(seen.next - clock.now(), seen.wantsPlace);
      // A change in the last instant is for the next poll to find.
      if (query.brief && seen.isAtRest && clock.now() >= endOfWait(started, query)) return undefined;
    }
    throw abandoned(services.stopping);
  } finally {
    poller.close();
  }
}
