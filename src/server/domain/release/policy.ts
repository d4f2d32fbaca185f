import type { PageQuery } from '../../../protocol/schemas/common.js';
import type { CardPolicy, Policy, SetPolicyRequest } from '../../../protocol/schemas/release.js';
import type { Settings } from '../../settings.js';
import { findCard, updateCard } from '../../store/cards.js';
import { latestHistory } from '../../store/history.js';
import { endRenewals } from '../../store/node-certificates.js';
import { mapPage, type Page } from '../../store/paging.js';
import { deleteMarks, listCardsWithPolicy, marksLeftBy } from '../../store/policies.js';
import type { CardRow } from '../../store/tables.js';
import { requireRole, requireSecondFactor } from '../operators/permissions.js';
import { withdrawVouch } from '../certificates/vouches.js';
import type { Change } from '../ledger/change.js';
import { notFound } from '../errors.js';
import { historyStart, openRecord } from '../cards/history.js';
import { markFailed, unfinishedPart } from '../rotation/progress.js';
import type { Uses } from '../uses.js';
import { LOCKED_NODE, policyOf } from './gate.js';
import { isNodeMark, isStricter, keyIdOf, leaveMarks, marksOf, strictest } from './marks.js';
import { closeRequest, endDenial } from './requests.js';

type Holder = Pick<CardRow, 'guid' | 'policy'> & { cn_uuid?: string };

function policyView(settings: Settings, holder: Holder): CardPolicy {
  const { guid, cn_uuid, policy } = holder;
  return { pivtoken: guid, cn_uuid, policy: policyOf(settings, holder), default: !policy };
}

export async function listPolicies(
  { store, settings }: Uses<'settings' | 'store'>,
  page: PageQuery,
): Promise<Page<CardPolicy>> {
  return mapPage(await listCardsWithPolicy(store.reader, page), (card) => policyView(settings, card));
}

/** A registered card, or one that is gone and is still in the history or has left marks. */
async function findHolder(services: Uses<'settings' | 'timekeeper'>, change: Change, guid: string) {
  const card = await findCard(change.db, guid);
  const left = await marksLeftBy(change.db, guid);
  const marks = left.map(({ mark }) => mark);
  // Of what was left under its GUID, only the nodes that it has moved from are surely its own.
  if (card) return { card, holder: card, marks: [...marksOf(card), ...marks.filter(isNodeMark)] };
  const [entry] = await latestHistory(change.db, historyStart(services), guid);
  if (!entry && left.length === 0) throw notFound(`card ${guid}`);
  const holder: Holder = { guid, policy: strictest(left)?.policy ?? null };
  const known = entry ? marksOf(openRecord(change.keys.vault, entry).card) : [];
  return { card, holder, marks, known };
}

export async function getPolicy(
  services: Uses<'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
): Promise<CardPolicy> {
  return policyView(services.settings, (await findHolder(services, change, guid)).holder);
}

export async function applyPolicy(settings: Settings, change: Change, card: CardRow, policy: Policy | null) {
  await updateCard(change.db, card.guid, { policy, key_id: keyIdOf(card) });
  if (isStricter(policyOf(settings, { policy }), policyOf(settings, card)))
    await endRenewals(change.db, [card.guid]);
  await endDenial(change, card);
  if (policyOf(settings, { policy }) !== 'approval') await closeRequest(change, card.guid);
  if (policy === 'locked') {
    await withdrawVouch(change, card.guid, 'locked');
    // It can report nothing more, and must not keep a place that other nodes are waiting for.
    const part = await unfinishedPart(change.db, card);
    if (part) await markFailed(change, part, LOCKED_NODE);
  }
}

/** Whether `wanted` would free the card of anything, now or once the server's default changes. */
export function loosens({ policy }: Holder, wanted: Policy | null): boolean {
  return (['auto', 'approval'] as const).some((usual) => isStricter(policy ?? usual, wanted ?? usual));
}

export async function setPolicy(
  services: Uses<'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
  request: SetPolicyRequest,
): Promise<CardPolicy> {
  const { settings } = services;
  const { card, holder, marks, known = [] } = await findHolder(services, change, guid);
  const policy = request.policy === 'default' ? null : request.policy;
  if (loosens(holder, policy)) {
    requireRole(change.caller, 'admin');
    requireSecondFactor(change.caller);
    await deleteMarks(change.db, marks);
  }
  change.record('card.policy', guid, { from: holder.policy ?? 'default', to: request.policy });
  if (card) {
    await applyPolicy(settings, change, card, policy);
    return policyView(settings, { ...card, policy });
  }
  await leaveMarks(change.db, { guid, policy }, [...new Set([...marks, ...known])]);
  // Only a restriction is remembered of a card that is gone.
  return policyView(settings, { guid, policy: policy === 'auto' ? null : policy });
}
