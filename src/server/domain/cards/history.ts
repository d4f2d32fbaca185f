import type {
  CardWithTokens,
  HistoryEntry,
  ListHistoryQuery,
  RestoreCardRequest,
} from '../../../protocol/schemas/cards.js';
import { deleteCardRow, findCard, findCardOfNode, insertCard } from '../../store/cards.js';
import { findConfiguration, findConfigurations, insertConfiguration } from '../../store/configurations.js';
import { closeReplacement, insertHistory, latestHistory, listHistoryRows } from '../../store/history.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { CardRow, ConfigurationRow, Db, HistoryRow, TokenRow } from '../../store/tables.js';
import { insertToken, tokensOfCard } from '../../store/recovery-tokens.js';
import { noteDeparture } from '../ahead/doubt.js';
import { openPin } from './cards.js';
import { requireCard } from './require-card.js';
import { withdrawVouch } from '../certificates/vouches.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound } from '../errors.js';
import { leaveMarks, marksOf, policyOnArrival } from '../release/marks.js';
import { closeRequest } from '../release/requests.js';
import { desiredStateOfNewCard, joinTransition, leaveTransition } from '../rotation/membership.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import type { Vault } from '../ledger/vault.js';
import { cardWithTokensView, isoTime } from '../views.js';

/** A stored format: rows with their secrets opened, sealed again as a whole. A column added later will be missing. */
export interface CardRecord {
  version: 1;
  card: Omit<CardRow, 'sealed_pin'>;
  pin: string;
  tokens: (Omit<TokenRow, 'sealed_secret'> & { secret: string })[];
  /** Those of its tokens, which may be removed once the card is gone. */
  configurations: ConfigurationRow[];
}

/** In lived time. */
export const historyStart = ({ timekeeper, settings }: Uses<'settings' | 'timekeeper'>) =>
  Math.floor(timekeeper.reckon().lived - settings.historyDuration * 1000);

export function openRecord(vault: Vault, entry: HistoryRow): CardRecord {
  return JSON.parse(vault.open(bindings.history(entry), entry.sealed_record).toString()) as CardRecord;
}

/** Deletes the card and its tokens. What it returns must go to `saveToHistory` in the same change. */
export async function takeOut(change: Change, row: CardRow): Promise<CardRecord> {
  const tokens = (await tokensOfCard(change.db, row.guid)).map(({ sealed_secret, ...token }) => ({
    ...token,
    secret: change.keys.vault.open(bindings.token(row, token.uuid), sealed_secret).toString('base64'),
  }));
  const configurations = await findConfigurations(
    change.db,
    tokens.map(({ configuration }) => configuration),
  );
  await withdrawVouch(change, row.guid, 'removed');
  await noteDeparture(change, row);
  await deleteCardRow(change.db, row.guid);
  await leaveMarks(change.db, row, marksOf(row));
  await closeRequest(change, row.guid);
  const card: CardRecord['card'] & Partial<CardRow> = { ...row };
  delete card.sealed_pin;
  return {
    version: 1,
    card,
    pin: openPin(change, row),
    tokens,
    configurations: [...configurations.values()],
  };
}

/** `successor` is the first token of the card that took this one's place. */
export async function saveToHistory(
  change: Change,
  record: CardRecord,
  comment: string,
  successor?: TokenRow,
) {
  const { guid, cn_uuid, created } = record.card;
  const deleted = change.now;
  await insertHistory(change.db, {
    guid,
    cn_uuid,
    created,
    deleted,
    comment,
    replaced_by: successor?.card ?? null,
    successor_token: successor?.uuid ?? null,
    summary: JSON.stringify(cardWithTokensView(record.card, record.tokens)),
    sealed_record: change.keys.vault.seal(bindings.history({ guid, deleted }), JSON.stringify(record)),
  });
}

export async function deleteCard(change: Change, guid: string, comment = ''): Promise<void> {
  const card = await requireCard(change.db, guid);
  await saveToHistory(change, await takeOut(change, card), comment);
  change.record('card.delete', guid, { cn_uuid: card.cn_uuid, comment: comment || undefined });
  await leaveTransition(change, guid);
}

/** The entry of a card that was last removed by a replacement which may still be retried. */
export async function retriableReplacement(services: Uses<'settings' | 'timekeeper'>, db: Db, guid: string) {
  const [entry] = await latestHistory(db, historyStart(services), guid);
  return entry?.successor_token ? entry : undefined;
}

const activeRange = ({ created, deleted }: Pick<HistoryRow, 'created' | 'deleted'>) =>
  `[${isoTime(created)}, ${isoTime(deleted)}]`;

export async function listHistory(
  services: Uses<'settings' | 'store' | 'timekeeper'>,
  filter: ListHistoryQuery,
): Promise<Page<HistoryEntry>> {
  return mapPage(await listHistoryRows(services.store.reader, historyStart(services), filter), (entry) => ({
    ...(JSON.parse(entry.summary) as CardWithTokens),
    active_range: activeRange(entry),
    deleted: isoTime(entry.deleted),
    comment: entry.comment,
    replaced_by: entry.replaced_by ?? undefined,
  }));
}

async function chooseEntry(
  services: Uses<'settings' | 'timekeeper'>,
  db: Db,
  guid: string,
  timestamp?: string,
): Promise<HistoryRow> {
  const from = Date.parse(timestamp ?? '');
  // A time without a fraction means the whole of that second.
  const at: [number, number] = [from, timestamp?.includes('.') ? from : from + 999];
  const [newest, earlier] = await latestHistory(db, historyStart(services), guid, timestamp ? at : undefined);
  if (!newest) throw notFound(`a history entry of card ${guid}${timestamp ? ` covering ${timestamp}` : ''}`);
  if (earlier && !timestamp) {
    throw invalid(
      `card ${guid} has several history entries: give a timestamp in the active range of one, of which the newest is ${activeRange(newest)}`,
    );
  }
  return newest;
}

async function makeRoom(change: Change, guid: string, cnUuid: string, force: boolean): Promise<void> {
  const comment = `displaced by a restore of ${guid}`;
  if (await findCard(change.db, guid)) {
    if (!force) throw invalid(`card ${guid} is registered: use force to move it to the history`, 'GuidInUse');
    await deleteCard(change, guid, comment);
  }
  const occupant = await findCardOfNode(change.db, cnUuid);
  if (occupant && !force) {
    const message = `the node ${cnUuid} has the card ${occupant.guid}: name another node, or use force to move that card to the history`;
    throw invalid(message, 'NodeInUse');
  }
  if (occupant) await deleteCard(change, occupant.guid, comment);
}

/** Brings back, as expired, the configurations that the card's disks are sealed to and that have been removed. */
async function restoreConfigurations(change: Change, { configurations }: CardRecord): Promise<void> {
  for (const configuration of configurations) {
    if (await findConfiguration(change.db, configuration.uuid)) continue;
    await insertConfiguration(change.db, { ...configuration, expired: configuration.expired ?? change.now });
    change.record('configuration.restore', configuration.uuid);
  }
}

export async function restoreCard(
  services: Uses<'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
  request: RestoreCardRequest,
): Promise<CardWithTokens> {
  const { db, keys } = change;
  const entry = await chooseEntry(services, db, guid, request.timestamp);
  const record = openRecord(keys.vault, entry);
  const cn_uuid = request.cn_uuid ?? record.card.cn_uuid;
  await makeRoom(change, guid, cn_uuid, request.force);
  await restoreConfigurations(change, record);
  // An exemption from the server's default may have been taken back since this entry was made.
  const policy = record.card.policy === 'auto' ? null : (record.card.policy ?? null);
  const card: CardRow = {
    ...record.card,
    ...(await policyOnArrival(change, { ...record.card, cn_uuid, policy }, 'restored')),
    // The fleet may have moved on while the card was away.
    ...(await desiredStateOfNewCard(db, record.card)),
    cn_uuid,
    created: change.now,
    sealed_pin: keys.vault.seal(bindings.pin(record.card), record.pin),
  };
  await insertCard(db, card);
  for (const { secret, ...token } of record.tokens) {
    const sealed_secret = keys.vault.seal(bindings.token(card, token.uuid), Buffer.from(secret, 'base64'));
    await insertToken(db, { ...token, sealed_secret });
  }
  await closeReplacement(db, guid);
  change.record('card.restore', guid, { cn_uuid, active_range: activeRange(entry) });
  await joinTransition(change, card, 'restored');
  return cardWithTokensView(card, record.tokens);
}
