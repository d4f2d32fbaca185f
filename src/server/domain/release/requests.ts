// A card under `approval` has at most one open request, and an accepted one is good for one PIN.
import { backOff } from '../../../common/back-off.js';
import { uptimeOf } from '../../../common/clock.js';
import type {
  Decision,
  ListRequestsQuery,
  ReleaseRequest,
  RequestState,
} from '../../../protocol/schemas/release.js';
import { updateCard } from '../../store/cards.js';
import { isAhead } from '../../store/clocks.js';
import { mapPage, type Page } from '../../store/paging.js';
import {
  findRequests,
  insertRequest,
  lapsedRequests,
  latestRequest,
  listRequestRows,
  OPEN_STATES,
  updateRequests,
} from '../../store/requests.js';
import { nextOrdinal } from '../../store/store.js';
import type { CardRow, Db, RequestRow } from '../../store/tables.js';
import { actorOf, type Caller } from '../callers/caller.js';
import { type ReleasedPin, releasePin } from '../cards/cards.js';
import { requireCard } from '../cards/require-card.js';
import { noteApproval, noteDenials } from '../certificates/vouches.js';
import type { Change } from '../ledger/change.js';
import { abandoned, invalid, notFound } from '../errors.js';
import type { Pollers } from '../rotation/pollers.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';
import { policyOf, refuseIfLocked } from './gate.js';
import { keyIdOf } from './marks.js';
import { announce, newId } from './webhook.js';

const LONGEST_DENIAL_MS = 86_400_000;
const EXPIRED_AT_ONCE = 500;
/** The last that a Date can hold. */
const END_OF_TIME = 8.64e15;

const hasLapsed = ({ created, decided, expires }: RequestRow, now: number) =>
  expires <= now || isAhead(decided ?? created, now);

const stateOf = (row: RequestRow, now: number): RequestState =>
  OPEN_STATES.includes(row.state) && hasLapsed(row, now) ? 'EXPIRED' : row.state;

function requestView(row: RequestRow, now: number): ReleaseRequest {
  return {
    id: row.id,
    state: stateOf(row, now),
    pivtoken: row.card,
    cn_uuid: row.cn_uuid,
    address: row.address ?? undefined,
    created: isoTime(row.created),
    expires: row.state === 'FULFILLED' ? undefined : isoTime(row.expires),
    decided: row.decided === null ? undefined : isoTime(row.decided),
    decided_by: row.decided_by ?? undefined,
  };
}

const after = ({ now }: Change, seconds: number) => Math.ceil(now + seconds * 1000);

async function expire(change: Change, rows: RequestRow[]): Promise<void> {
  for (const { id, card, state } of rows) change.record('request.expire', card, { id, was: state });
  await updateRequests(change.db, rows, { state: 'EXPIRED', expires: change.now });
}

/** Returns how many there were, which is at most `limit`. */
export async function expireLapsed(change: Change, limit: number): Promise<number> {
  const rows = await lapsedRequests(change.db, change.now, limit);
  await expire(change, rows);
  return rows.length;
}

/** An approval in a backup may have been used or taken back since. */
export async function expireOpenRequests(change: Change): Promise<void> {
  const some = () => lapsedRequests(change.db, END_OF_TIME, EXPIRED_AT_ONCE);
  for (let rows = await some(); rows.length > 0; rows = await some()) await expire(change, rows);
}

/** An approval must not outlast the card or the policy that it was given under. */
export async function closeRequest(change: Change, guid: string): Promise<void> {
  const last = await latestRequest(change.db, 'card', guid);
  if (last && OPEN_STATES.includes(last.state)) await expire(change, [last]);
}

/** The node's too, or a card could get past a denial by registering again. */
async function lastRequests(db: Db, card: CardRow): Promise<RequestRow[]> {
  const rows = [await latestRequest(db, 'card', card.guid), await latestRequest(db, 'cn_uuid', card.cn_uuid)];
  return rows.filter((row) => row !== undefined);
}

const isBarring = (row: RequestRow, now: number) => row.state === 'DENIED' && !hasLapsed(row, now);

/** Lets the card ask again at once. */
export async function endDenial({ db, now }: Change, card: CardRow): Promise<void> {
  const barring = (await lastRequests(db, card)).filter((row) => isBarring(row, now));
  await updateRequests(db, barring, { expires: now, denials: 0 });
}

async function openRequest(
  services: Uses<'random' | 'settings' | 'webhook'>,
  change: Change,
  card: CardRow,
  denials: number,
) {
  const row: RequestRow = {
    id: newId(services),
    ordinal: await nextOrdinal(change.db, 'requests'),
    card: card.guid,
    cn_uuid: card.cn_uuid,
    address: change.caller.address ?? null,
    state: 'PENDING',
    created: change.now,
    expires: after(change, services.settings.requestDuration),
    decided: null,
    decided_by: null,
    denials,
  };
  await insertRequest(change.db, row);
  if (!card.key_id) await updateCard(change.db, card.guid, { key_id: keyIdOf(card) });
  change.record('request.create', card.guid, { id: row.id, cn_uuid: card.cn_uuid });
  const request = requestView(row, change.now);
  await announce(services, change, 'request.pending', { request });
  return request;
}

/** The PIN, or the request that stands in its way. */
export async function releaseIfApproved(
  services: Uses<'random' | 'settings' | 'webhook'>,
  change: Change,
  guid: string,
): Promise<{ released: ReleasedPin } | { request: ReleaseRequest }> {
  const { db, now } = change;
  const card = await requireCard(db, guid);
  if (policyOf(services.settings, card) === 'auto') return { released: releasePin(change, card) };
  const last = await lastRequests(db, card);
  const open = last.find((row) => row.card === guid && OPEN_STATES.includes(stateOf(row, now)));
  if (open?.state === 'ACCEPTED') {
    await updateRequests(db, [open], { state: 'FULFILLED', expires: now });
    await noteApproval(change, guid);
    change.record('request.fulfil', guid, { id: open.id });
    return { released: { ...releasePin(change, card), request: open.id } };
  }
  if (open) {
    // Whoever decides must see where the card is now.
    const here = { address: change.caller.address ?? null, cn_uuid: card.cn_uuid };
    if (here.address !== open.address || here.cn_uuid !== open.cn_uuid)
      await updateRequests(db, [open], here);
    return { request: requestView(open, now) };
  }
  const denied = last.find((row) => isBarring(row, now));
  if (denied) return { request: requestView(denied, now) };
  await closeRequest(change, guid);
  const denials = Math.max(0, ...last.map((row) => row.denials));
  return { request: await openRequest(services, change, card, denials) };
}

/** Each denial in a row doubles the time before the card may ask again. */
function denial({ settings }: Uses<'settings'>, { now }: Change, earlier: number): Partial<RequestRow> {
  const wait = backOff({ first: settings.denialDuration * 1000, longest: LONGEST_DENIAL_MS }, earlier);
  return { denials: earlier + 1, expires: Math.ceil(now + wait) };
}

/**
 * Decides those that can be decided, and returns them all as they then stand: one node of a rack that has
 * moved on must not waste the operator's code. An approval can be taken back until it is used.
 */
export async function decide(services: Uses<'settings'>, change: Change, ids: string[], state: Decision) {
  const { db, now } = change;
  const rows = await findRequests(db, ids);
  const found = new Set(rows.map(({ id }) => id));
  const missing = ids.find((id) => !found.has(id));
  if (missing) throw notFound(`request ${missing}`);
  const open = rows.filter((row) => row.state !== state && OPEN_STATES.includes(stateOf(row, now)));
  const decided = { state, decided: now, decided_by: actorOf(change.caller).replace(/^operator:/, '') };
  if (state === 'ACCEPTED') {
    const expires = after(change, services.settings.approvalDuration);
    await updateRequests(db, open, { ...decided, expires, denials: 0 });
  } else {
    const counts = [...new Set(open.map(({ denials }) => denials))];
    const groups = counts.map((count) => ({ count, alike: open.filter(({ denials }) => denials === count) }));
    for (const { count, alike } of groups)
      await updateRequests(db, alike, { ...decided, ...denial(services, change, count) });
    await noteDenials(
      change,
      open.map(({ card }) => card),
    );
  }
  for (const { id, card, address } of open)
    change.record(state === 'ACCEPTED' ? 'request.approve' : 'request.deny', card, { id, address });
  return rows.map((row) => requestView(row, now));
}

export async function decideOne(services: Uses<'settings'>, change: Change, id: string, state: Decision) {
  const [request] = await decide(services, change, [id], state);
  if (request?.state === state) return request;
  throw invalid(`the request is ${request?.state ?? 'gone'}, and can no longer become ${state}`);
}

export async function listRequests(
  { store, clock }: Uses<'clock' | 'store'>,
  caller: Caller,
  filter: ListRequestsQuery,
): Promise<Page<ReleaseRequest>> {
  const now = clock.now();
  const own = caller.kind === 'card' ? { pivtoken: caller.guid } : {};
  const page = await listRequestRows(store.reader, { ...filter, ...own }, now);
  return mapPage(page, (row) => requestView(row, now));
}

async function readRequest(db: Db, caller: Caller, id: string): Promise<RequestRow> {
  const [row] = await findRequests(db, [id]);
  if (!row || (caller.kind === 'card' && caller.guid !== row.card)) throw notFound(`request ${id}`);
  // After the request, so that one which a lock has closed is never shown.
  if (caller.kind === 'card') refuseIfLocked(await requireCard(db, row.card));
  return row;
}

/** Waits up to `seconds` for the request to be anything but pending. */
export async function awaitRequest(
  { store, clock, pollers, stopping }: Uses<'clock' | 'stopping' | 'store'> & { pollers: Pollers },
  caller: Caller,
  id: string,
  seconds: number,
  signal: AbortSignal,
): Promise<ReleaseRequest> {
  const ends = uptimeOf(clock) + seconds * 1000;
  const first = await readRequest(store.reader, caller, id);
  if (seconds === 0) return requestView(first, clock.now());
  const poller = await pollers.open(first.card, signal);
  try {
    while (!signal.aborted) {
      const row = await readRequest(store.reader, caller, id);
      const [now, left] = [clock.now(), ends - uptimeOf(clock)];
      if (stateOf(row, now) !== 'PENDING' || left <= 0 || poller.isEvicted) return requestView(row, now);
      await poller.wait(Math.min(left, row.expires - now), false);
    }
    throw abandoned(stopping);
  } finally {
    poller.close();
  }
}
