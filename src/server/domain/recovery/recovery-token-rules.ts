// The life of a recovery token. The one on a node's disk must work until the node has reported a newer one active.
import { recoveryTokenUuid } from '../../../protocol/identifiers.js';
import type { RecoveryToken } from '../../../protocol/schemas/recovery-tokens.js';
import { isAhead } from '../../store/clocks.js';
import { findConfigurations } from '../../store/configurations.js';
import { addPastTokens } from '../../store/past-tokens.js';
import type { CardRow, TokenRow } from '../../store/tables.js';
import { deleteTokens, insertToken, tokensOfCard, updateTokens } from '../../store/recovery-tokens.js';
import type { Change } from '../ledger/change.js';
import { invalid } from '../errors.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import { tokenView } from '../views.js';

const TOKEN_BYTES = 40;
/** Of one configuration. Past this, renewal hands out the newest again: any of them may be the one on disk. */
const MAX_HELD = 8;
const MAX_UNEXPIRED = 32;
const MAX_EXPIRED = 16;

export const isUnexpired = (token: TokenRow) => token.expired === null;
export const isActive = (token: TokenRow) => isUnexpired(token) && token.activated !== null;
export const isStaged = (token: TokenRow) =>
  isUnexpired(token) && token.staged !== null && token.activated === null;
export const isPending = (token: TokenRow) =>
  isUnexpired(token) && token.staged === null && token.activated === null;

/** It was made on request, perhaps by an operator, who then saw its secret. */
const mayBeKnown = (token: TokenRow) => isPending(token) && !token.held;

export const uuidsOf = (tokens: TokenRow[]) => tokens.map(({ uuid }) => uuid);

export function openSecret({ keys }: Change, card: CardRow, token: TokenRow): Buffer {
  return keys.vault.open(bindings.token(card, token.uuid), token.sealed_secret);
}

export async function expireTokens(change: Change, card: CardRow, tokens: TokenRow[], at = change.now) {
  await updateTokens(change.db, card.guid, uuidsOf(tokens), { expired: at });
  await addPastTokens(change.db, card.guid, uuidsOf(tokens));
  for (const { uuid } of tokens) change.record('token.expire', card.guid, { uuid });
}

export interface NewToken {
  configuration: string;
  /** `active` is for a card's first token. For `held`, see TokenRow. A `pending` one displaces the last such. */
  state: 'pending' | 'held' | 'active';
  secret?: Buffer | undefined;
  uuid?: string | undefined;
  created?: number | undefined;
}

export async function issueToken(
  { random }: Uses<'random'>,
  change: Change,
  card: CardRow,
  { configuration, state, secret = random(TOKEN_BYTES), uuid = recoveryTokenUuid(secret), created }: NewToken,
): Promise<TokenRow> {
  const others = await tokensOfCard(change.db, card.guid);
  if (others.some((other) => other.uuid === uuid)) throw invalid(`the card already has the token ${uuid}`);
  const displaced = state === 'pending' ? others.filter((other) => isPending(other) && !other.held) : [];
  if (others.filter(isUnexpired).length - displaced.length >= MAX_UNEXPIRED)
    throw invalid(`a card may have at most ${MAX_UNEXPIRED} unexpired tokens: activate or expire one`);
  await expireTokens(change, card, displaced);
  const surplus = others.filter((other) => !isUnexpired(other)).slice(0, -MAX_EXPIRED);
  await deleteTokens(change.db, card.guid, uuidsOf(surplus));
  const token: TokenRow = {
    card: card.guid,
    uuid,
    ordinal: (others.at(-1)?.ordinal ?? 0) + 1,
    configuration,
    sealed_secret: change.keys.vault.seal(bindings.token(card, uuid), secret),
    held: state === 'held' ? 1 : 0,
    created: created ?? change.now,
    staged: state === 'active' ? change.now : null,
    activated: state === 'active' ? change.now : null,
    expired: null,
  };
  await insertToken(change.db, token);
  change.record('token.create', card.guid, { uuid, configuration });
  return token;
}

/** When a token is over `seconds` old. A clock in doubt renews none, or two servers would renew each other's for ever. */
export function renewalTime(
  { timekeeper }: Uses<'timekeeper'>,
  { created }: TokenRow,
  seconds: number,
  now: number,
): number {
  if (timekeeper.reckon().isHeld) return Infinity;
  return isAhead(created, now) ? now : created + seconds * 1000 + 1;
}

/** The token that the node should seal for a configuration: its newest, or a new one if that is old or not `usable`. */
export async function tokenToSeal(
  services: Uses<'random' | 'settings' | 'timekeeper'>,
  change: Change,
  card: CardRow,
  configuration: string,
  usable: (token: TokenRow) => boolean = () => true,
): Promise<TokenRow> {
  const tokens = (await tokensOfCard(change.db, card.guid)).filter(
    (token) =>
      isUnexpired(token) && token.configuration === configuration && !mayBeKnown(token) && !token.barred,
  );
  const newest = tokens.at(-1);
  const isYoung =
    newest && change.now < renewalTime(services, newest, services.settings.recoveryTokenDuration, change.now);
  if (!newest || (!(isYoung && usable(newest)) && tokens.filter(isPending).length < MAX_HELD))
    return issueToken(services, change, card, { configuration, state: 'held' });
  return newest;
}

async function othersThan({ db }: Change, token: TokenRow): Promise<TokenRow[]> {
  if (!isUnexpired(token)) throw invalid(`the token ${token.uuid} has expired, and cannot be used again`);
  return (await tokensOfCard(db, token.card)).filter(({ uuid }) => uuid !== token.uuid);
}

/** A node has one staged ebox, so this displaces the token staged before. Repeating it changes nothing. */
export async function stageToken(change: Change, card: CardRow, token: TokenRow, at = change.now) {
  const others = await othersThan(change, token);
  if (token.staged !== null) return;
  await updateTokens(change.db, card.guid, [token.uuid], { staged: at });
  change.record('token.stage', card.guid, { uuid: token.uuid, configuration: token.configuration });
  const displaced = others.filter((other) => isStaged(other) || (isPending(other) && !other.held));
  await expireTokens(change, card, displaced);
}

/** Expires what the node can no longer have on its disk. Repeating it changes nothing. */
export async function activateToken(change: Change, card: CardRow, token: TokenRow, at = change.now) {
  const others = await othersThan(change, token);
  if (token.activated !== null) return;
  await updateTokens(change.db, card.guid, [token.uuid], { staged: token.staged ?? at, activated: at });
  change.record('token.activate', card.guid, { uuid: token.uuid, configuration: token.configuration });
  const isStillAhead = (other: TokenRow) =>
    other.configuration === token.configuration
      ? other.ordinal > token.ordinal
      : isStaged(other) || [card.desired_staged, card.desired_active].includes(other.configuration);
  const displaced = others.filter((other) => isActive(other) || (isUnexpired(other) && !isStillAhead(other)));
  await expireTokens(change, card, displaced);
}

/** With secrets and templates, for a caller that is entitled to them. The release is audited. */
export function revealTokens(change: Change, card: CardRow, tokens: TokenRow[]): Promise<RecoveryToken[]> {
  if (tokens.length > 0) change.record('token.release', card.guid, { uuids: uuidsOf(tokens) });
  return openTokens(change, card, tokens);
}

/** As `revealTokens`, for a caller that has shown it was given these before. */
export async function openTokens(
  change: Change,
  card: CardRow,
  tokens: TokenRow[],
): Promise<RecoveryToken[]> {
  const configurations = await findConfigurations(
    change.db,
    tokens.map(({ configuration }) => configuration),
  );
  return tokens.map((token) => ({
    ...tokenView(token),
    token: openSecret(change, card, token).toString('base64'),
    template: configurations.get(token.configuration)?.template,
  }));
}
