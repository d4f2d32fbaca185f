// Decides whether a node may be given its desired state, which after a restore could take it back.
// A claim can keep a node as it is until an operator gives an order. It never chooses whom the node is sealed to.
import { encodeTemplate, parseTemplate, recoveryOnly } from '../../../ebox/template.js';
import { type ClaimedVolume, parseClaim } from '../../../protocol/claim.js';
import { configurationIds } from '../../../protocol/identifiers.js';
import type { DesiredStateQuery, Hold } from '../../../protocol/schemas/desired-state.js';
import { findConfiguration } from '../../store/configurations.js';
import { addUnknownTokens } from '../../store/past-tokens.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import type { CardRow, Db } from '../../store/tables.js';
import { saveNode } from '../../store/transition-nodes.js';
import type { Change } from '../ledger/change.js';
import { isActive, isUnexpired, uuidsOf } from '../recovery/recovery-token-rules.js';
import { type Goal, goalOf, isSameGoal } from '../rotation/goals.js';
import { askFor, markFailed, type Part } from '../rotation/progress.js';
import { assumeMoved, endDoubt, keepClaim } from './doubt.js';
import { hasUnstaged, isNodeAhead, isStillStaged, type WeighedVolume, weighAll } from './evidence.js';
import { AHEAD, whyInDoubt } from './reasons.js';

/** The ebox that a transition is about. To stage holders is not to say that the active ones are right. */
export function slotOf(part: Part | undefined): 'active' | 'staged' | undefined {
  if (!part || part.transition.state === 'cancelled') return undefined;
  return ['stage', 'unstage'].includes(part.transition.name) ? 'staged' : 'active';
}

/** One from before the card came into doubt may be as old as the backup, and so decides nothing. */
const orderFor = (part: Part | undefined) => (part?.node.stale ? undefined : slotOf(part));

const goalFor = (card: CardRow, part: Part | undefined) => (part ? goalOf(part.transition, card) : card);

/** As a node names them: it leaves out any primary configuration. */
async function holdersOf(db: Db, uuid: string | null): Promise<string | undefined> {
  const row = uuid === null ? undefined : await findConfiguration(db, uuid);
  const template = row && recoveryOnly(parseTemplate(Buffer.from(row.template, 'base64')));
  return template && configurationIds(encodeTemplate(template)).uuid;
}

/** Whether going to `goal` would leave the volumes with the holders that they have. `all` are the node's volumes. */
async function compare(db: Db, card: CardRow, goal: Goal, volumes: ClaimedVolume[], all: ClaimedVolume[]) {
  const [active, staged] = [
    await holdersOf(db, goal.desired_active),
    await holdersOf(db, goal.desired_staged),
  ];
  const tokens = await tokensOfCard(db, card.guid);
  const fresh = uuidsOf(tokens.filter((token) => isUnexpired(token) && !token.barred));
  const isResealing = (volume: ClaimedVolume) =>
    fresh.includes(volume.active.token) || fresh.includes(volume.staged?.token ?? '');
  // A cut in a renewal leaves the same holders staged, and a replacement has never carried a staged ebox over.
  const dropsNothing = ({ staged: ebox, ...volume }: ClaimedVolume) =>
    !ebox || [volume.active.holders, staged].includes(ebox.holders) || volume.card !== card.guid;
  const hasThem = (volume: ClaimedVolume) => [volume.active.holders, volume.staged?.holders].includes(staged);
  return {
    active: volumes.every((volume) => volume.active.holders === active),
    staged:
      volumes.every((volume) => dropsNothing(volume) || fresh.includes(volume.staged?.token ?? '')) &&
      (staged === undefined || all.some((volume) => hasThem(volume) || isResealing(volume))),
  };
}

async function markAhead(
  change: Change,
  card: CardRow,
  part: Part | undefined,
  claim: string,
  volumes: WeighedVolume[],
): Promise<void> {
  const unknown = volumes.filter(({ isUnknown }) => isUnknown).map(({ active }) => active.token);
  // Each piece of news costs the card a token, so a disk that comes and goes must count only once.
  const isNews = (await addUnknownTokens(change.db, card.guid, unknown)) || !isNodeAhead(card);
  if (part && !card.in_doubt) await saveNode(change.db, Object.assign(part.node, { stale: 1 }));
  if (isNews)
    change.record('card.ahead', card.guid, {
      active: [...new Set(volumes.map(({ active }) => active.holders))],
    });
  await keepClaim(change, card, claim, isNews);
}

async function stay(change: Change, part: Part | undefined, reason: string): Promise<Hold> {
  if (part) await markFailed(change, part, reason);
  return { keep: 'all', reason };
}

/** `suspects` are those of the node's volumes that must not lose their holders without an order. */
async function judgeVolumes(
  change: Change,
  card: CardRow,
  part: Part | undefined,
  suspects: ClaimedVolume[],
): Promise<Hold | undefined> {
  const order = orderFor(part);
  if (order === 'active') return undefined;
  const agrees = await compare(change.db, card, goalFor(card, part), suspects, parseClaim(card.claim));
  const mayStage = agrees.staged || order === 'staged';
  if (mayStage && agrees.active) return undefined;
  if (mayStage && slotOf(part) === 'staged') return { keep: 'active', reason: AHEAD };
  return stay(change, part, AHEAD);
}

/** For a card in doubt whose node names no volume: it runs an earlier release, or is enrolling a blank disk. */
async function judgeUnseen(change: Change, card: CardRow, part: Part | undefined, isBlank: boolean) {
  const isFirstDisk = isBlank && !card.polls && !isNodeAhead(card);
  if (!isFirstDisk && orderFor(part) !== 'active') return stay(change, part, whyInDoubt(card));
  await assumeMoved(change, card);
  return undefined;
}

/** Undefined if the node may go to its goal. If the card is then in doubt, that takes a place and fresh tokens. */
export async function judgeNode(
  change: Change,
  card: CardRow,
  part: Part | undefined,
  { sealed, renew }: DesiredStateQuery,
): Promise<Hold | undefined> {
  const { db } = change;
  const volumes = await weighAll(db, card, parseClaim(sealed), part !== undefined);
  if (!sealed || volumes.length === 0)
    return card.in_doubt ? judgeUnseen(change, card, part, sealed !== undefined) : undefined;
  const at = (position: WeighedVolume['position']) => volumes.filter((each) => each.position === position);
  // Enrolment, which does not renew, may see no other volume than the one that it has half done.
  const isUnstaged = async () =>
    (renew || card.in_doubt) && hasUnstaged(goalFor(card, part), await tokensOfCard(db, card.guid), volumes);
  if (!card.claim && at('moved').length === 0 && !(await isUnstaged())) {
    if (card.in_doubt) await endDoubt(change, card);
    return undefined;
  }
  const suspects = at('moved').length > 0 ? at('moved') : at('current');
  // Old disks say nothing of where the node has got to.
  if (suspects.length === 0) return judgeUnseen(change, card, part, false);
  await markAhead(change, card, part, sealed, volumes);
  // It only seemed to have unstaged, because the disks that it had staged were out of sight.
  if (at('moved').length === 0 && isStillStaged(await tokensOfCard(db, card.guid), suspects))
    return undefined;
  return judgeVolumes(change, card, part, suspects);
}

/** A node in doubt skips whatever an earlier transition had left it to finish. It must have a place. */
export async function skipToGoal(change: Change, { card, transition }: Part): Promise<void> {
  const goal = goalOf(transition, card);
  if (!isSameGoal(goal, card)) await askFor(change, card, goal);
}

/** Whether CNAPI may be given a task for the node, which has a place. If not, the node has failed. */
export async function mayDispatch(change: Change, part: Part): Promise<boolean> {
  const { card } = part;
  if (!card.in_doubt) return true;
  await skipToGoal(change, part);
  const active = (await tokensOfCard(change.db, card.guid)).find(isActive);
  const leavesActiveAlone = active?.configuration === card.desired_active && !active.barred;
  if (orderFor(part) === 'staged' && leavesActiveAlone) return true;
  return (await judgeUnseen(change, card, part, false)) === undefined;
}
