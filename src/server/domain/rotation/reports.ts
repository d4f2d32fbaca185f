// What nodes say is on their disks.
import { parseClaim } from '../../../protocol/claim.js';
import type { TritonReport } from '../../../protocol/schemas/configurations.js';
import type { StateReport } from '../../../protocol/schemas/desired-state.js';
import { updateCard } from '../../store/cards.js';
import { findConfiguration } from '../../store/configurations.js';
import type { CardRow, TokenRow } from '../../store/tables.js';
import { tokensOfCard, updateTokens } from '../../store/recovery-tokens.js';
import { slotOf } from '../ahead/verdict.js';
import { forbidden } from '../operators/permissions.js';
import { requireCard } from '../cards/require-card.js';
import type { Change } from '../ledger/change.js';
import { invalid, Refusal } from '../errors.js';
import { refuseIfLocked } from '../release/gate.js';
import {
  activateToken,
  expireTokens,
  isActive,
  isStaged,
  isUnexpired,
  stageToken,
} from '../recovery/recovery-token-rules.js';
import { isOfThisRevision } from './desired-state.js';
import { tokenToActivate, tokenToStage } from './goals.js';
import { markFailed, noteReport, unfinishedPart } from './progress.js';

async function takeError(change: Change, card: CardRow, error: string): Promise<void> {
  const part = await unfinishedPart(change.db, card);
  const hasBegun = part && (part.node.admitted !== null || part.node.state === 'joined');
  if (hasBegun) await markFailed(change, part, error);
  if (error === card.reported_error) return;
  await updateCard(change.db, card.guid, { reported_error: error });
  if (!hasBegun) change.record('card.fail', card.guid, { error });
}

function named(tokens: TokenRow[], uuid: string): TokenRow {
  const token = tokens.find((each) => each.uuid === uuid);
  if (!token) throw invalid(`the report names ${uuid}, which is not one of the card's recovery tokens`);
  return token;
}

async function mark(change: Change, token: TokenRow, verb: 'stage' | 'activate'): Promise<void> {
  const times = { staged: token.staged ?? change.now, activated: verb === 'activate' ? change.now : null };
  await updateTokens(change.db, token.card, [token.uuid], times);
  change.record(`token.${verb}`, token.card, { uuid: token.uuid, configuration: token.configuration });
  Object.assign(token, times);
}

/** Every volume holds `active` and `staged`, so the rest can go, but for those that the node is to move to. */
async function takeInventory(
  change: Change,
  card: CardRow,
  tokens: TokenRow[],
  active: TokenRow,
  staged: TokenRow | undefined,
): Promise<void> {
  const others = tokens.filter((token) => isUnexpired(token) && token !== active && token !== staged);
  if (!isActive(active)) await mark(change, active, 'activate');
  if (staged && !isStaged(staged)) await mark(change, staged, 'stage');
  const displaced = others.filter((token) => isActive(token) || (staged && isStaged(token)));
  const left = tokens.filter((token) => !displaced.includes(token));
  const ahead = [tokenToActivate(left, card.desired_active, true), tokenToStage(left, card.desired_staged)];
  await expireTokens(
    change,
    card,
    others.filter((token) => !ahead.includes(token)),
  );
}

/** From a node that is ahead, and has changed only its staged eboxes. */
async function takeStaging(change: Change, card: CardRow, uuid: string | undefined): Promise<void> {
  if (!card.claim || slotOf(await unfinishedPart(change.db, card)) !== 'staged') return;
  const tokens = await tokensOfCard(change.db, card.guid);
  const staged = uuid === undefined ? undefined : named(tokens, uuid);
  if (staged && (!isUnexpired(staged) || isActive(staged))) return;
  const inForce = parseClaim(card.claim).map(({ active }) => active.token);
  for (const other of tokens.filter((token) => isStaged(token) && token !== staged)) {
    // The node has activated it, and needs it to replace its card.
    if (inForce.includes(other.uuid))
      await updateTokens(change.db, card.guid, [other.uuid], { staged: null, held: 1 });
    else await expireTokens(change, card, [other]);
  }
  if (staged && !isStaged(staged)) await mark(change, staged, 'stage');
  await noteReport(change, card);
}

/** A stale report is dropped: since it was written, the node may have sealed tokens that it does not name. */
export async function takeReport(change: Change, guid: string, report: StateReport): Promise<void> {
  const card = await requireCard(change.db, guid);
  if (report.error === undefined && !report.active && !report.kept)
    throw new Refusal(409, 'MissingParameter', 'either active or error is required');
  if (report.version !== undefined && !isOfThisRevision(report.version, card)) return;
  if (report.error !== undefined) return takeError(change, card, report.error);
  if (!report.active) return takeStaging(change, card, report.staged);
  const tokens = await tokensOfCard(change.db, guid);
  const active = named(tokens, report.active);
  const staged = report.staged === undefined ? undefined : named(tokens, report.staged);
  if (active === staged) throw invalid('active and staged must be different tokens');
  if (!isUnexpired(active) || (staged && (!isUnexpired(staged) || isActive(staged)))) return;
  await takeInventory(change, card, tokens, active, staged);
  if (typeof card.reported_error === 'string') {
    await updateCard(change.db, guid, { reported_error: null });
    change.record('card.mend', guid);
  }
  await noteReport(change, card);
}

async function tokensFor({ db }: Change, card: CardRow, name: string): Promise<TokenRow[]> {
  const uuid = (await findConfiguration(db, name))?.uuid;
  const tokens = await tokensOfCard(db, card.guid);
  return tokens.filter((token) => token.configuration === uuid);
}

/** Triton's node has two slots, so `staged` is news only with the token that went into it. */
export async function takeTritonReport(change: Change, guid: string, report: TritonReport): Promise<void> {
  const card = await requireCard(change.db, guid);
  // Anybody on the network can send it, and it can expire the token that is on the node's disk.
  if (change.caller.kind === 'trusted-network') {
    refuseIfLocked(card);
    if (card.polls) throw forbidden(`the node of card ${guid} signs its own reports, so this must be signed`);
  }
  const { active, staged } = report.zpool_recovery;
  if (staged && report.recovery_token) {
    const token = named(await tokensFor(change, card, staged), report.recovery_token);
    await stageToken(change, card, token);
  } else if (active) {
    const tokens = await tokensFor(change, card, active);
    const promoted = staged === active ? undefined : tokens.find(isStaged);
    const token = promoted ?? tokens.find(isActive);
    if (!token)
      throw invalid(`the card has no staged or active token of the recovery configuration ${active}`);
    await activateToken(change, card, token);
  } else return;
  await noteReport(change, card);
}
