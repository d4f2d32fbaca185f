// An operator's word that one 9e key is in one node. Anyone may register a card, so certificates rest on this.
import type { PageQuery } from '../../../protocol/schemas/common.js';
import type { Sighting, Vouch } from '../../../protocol/schemas/node-certificates.js';
import {
  deleteVouch,
  endRenewals,
  findVouch,
  forgetApprovals,
  listVouchRows,
  saveVouch,
  updateVouch,
} from '../../store/node-certificates.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { CardRow, Db, VouchRow } from '../../store/tables.js';
import { actorOf } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import { invalid, Refusal } from '../errors.js';
import { keyIdOf } from '../release/marks.js';
import { requireCard } from '../cards/require-card.js';
import { isoTime } from '../views.js';

function vouchView({ card, cn_uuid, fingerprint, vouched_by, vouched, certified_until }: VouchRow): Vouch {
  return {
    guid: card,
    cn_uuid,
    fingerprint,
    vouched_by,
    vouched: isoTime(vouched),
    certified_until: certified_until === null ? undefined : isoTime(certified_until),
  };
}

export async function listVouches(db: Db, page: PageQuery): Promise<Page<Vouch>> {
  return mapPage(await listVouchRows(db, page), vouchView);
}

/** `seen` is what the operator checked. The card may have moved itself, or given its GUID to another, since then. */
export async function vouchFor(change: Change, { guid, ...seen }: Sighting): Promise<Vouch> {
  const card = await requireCard(change.db, guid);
  const { cn_uuid } = card;
  if (card.policy === 'locked')
    throw invalid(`card ${guid} is locked: lift the lock before you vouch for it`);
  if (seen.cn_uuid !== cn_uuid)
    throw invalid(`card ${guid} is registered to the node ${cn_uuid}, and not to ${seen.cn_uuid}`);
  if (seen.fingerprint !== keyIdOf(card))
    throw invalid(`the 9e key that is registered for card ${guid} is not ${seen.fingerprint}`);
  const vouch = await saveVouch(change.db, {
    card: guid,
    ...seen,
    vouched_by: actorOf(change.caller),
    vouched: change.now,
    approved: change.now,
  });
  change.record('vouch.add', guid, seen);
  return vouchView(vouch);
}

/** Returns what was withdrawn, if there was anything. */
export async function withdrawVouch(
  change: Change,
  guid: string,
  why: 'operator' | 'moved' | 'locked' | 'removed',
): Promise<Vouch | undefined> {
  const row = await deleteVouch(change.db, guid);
  if (!row) return undefined;
  const vouch = vouchView(row);
  change.record('vouch.withdraw', guid, {
    why,
    cn_uuid: row.cn_uuid,
    certified_until: vouch.certified_until,
  });
  return vouch;
}

/** Call it when a card is given its PIN on an operator's approval. */
export function noteApproval(change: Change, guid: string): Promise<void> {
  return updateVouch(change.db, guid, { approved: change.now });
}

/** Whoever has these cards gets no further certificate until an operator lets them in again. */
export async function noteDenials({ db }: Change, guids: string[]): Promise<void> {
  if (guids.length === 0) return;
  await endRenewals(db, guids);
  await forgetApprovals(db, guids);
}

export async function requireVouched(db: Db, guid: string): Promise<{ card: CardRow; vouch: VouchRow }> {
  const [card, vouch] = [await requireCard(db, guid), await findVouch(db, guid)];
  if (vouch?.cn_uuid === card.cn_uuid && vouch.fingerprint === keyIdOf(card)) return { card, vouch };
  const message = `no operator vouches for card ${guid} in the node ${card.cn_uuid}`;
  throw new Refusal(403, 'NotAuthorized', message, { reason: 'NotVouched' });
}
