// What the recovery-token routes do. An operator sees no secret but that of a token it has just made.
import type {
  CreateTokenRequest,
  RecoveryToken,
  UpdateTokenRequest,
} from '../../../protocol/schemas/recovery-tokens.js';
import { isAhead } from '../../store/clocks.js';
import { findConfiguration } from '../../store/configurations.js';
import type { CardRow, TokenRow } from '../../store/tables.js';
import { deleteTokens, tokensOfCard } from '../../store/recovery-tokens.js';
import { requireCard } from '../cards/require-card.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound } from '../errors.js';
import type { Uses } from '../uses.js';
import {
  activateToken,
  expireTokens,
  isActive,
  isPending,
  isStaged,
  issueToken,
  isUnexpired,
  revealTokens,
  stageToken,
  tokenToSeal,
} from './recovery-token-rules.js';
import { tokenView } from '../views.js';

function suppliedTime({ now }: Change, field: string, text: string | undefined): number | undefined {
  const time = text === undefined ? undefined : Date.parse(text);
  if (time !== undefined && isAhead(time, now)) throw invalid(`${field} is in the future`);
  return time;
}

async function requireToken({ db }: Change, guid: string, uuid: string): Promise<TokenRow> {
  const token = (await tokensOfCard(db, guid)).find((each) => each.uuid === uuid);
  if (!token) throw notFound(`recovery token ${uuid} of card ${guid}`);
  return token;
}

async function viewsFor(change: Change, card: CardRow, tokens: TokenRow[]): Promise<RecoveryToken[]> {
  return change.caller.kind === 'card' ? revealTokens(change, card, tokens) : tokens.map(tokenView);
}

export async function listTokens(change: Change, guid: string): Promise<RecoveryToken[]> {
  return viewsFor(change, await requireCard(change.db, guid), await tokensOfCard(change.db, guid));
}

export async function getToken(change: Change, guid: string, uuid: string) {
  const card = await requireCard(change.db, guid);
  return (await viewsFor(change, card, [await requireToken(change, guid, uuid)]))[0];
}

export async function createToken(
  services: Uses<'random'>,
  change: Change,
  guid: string,
  input: CreateTokenRequest,
) {
  const card = await requireCard(change.db, guid);
  const name = input.recovery_configuration ?? card.desired_active;
  const configuration = await findConfiguration(change.db, name);
  if (!configuration) throw notFound(`recovery configuration ${name}`);
  if (
    configuration.expired !== null &&
    ![card.desired_active, card.desired_staged].includes(configuration.uuid)
  )
    throw invalid(`the recovery configuration ${name} has expired`);
  const token = await issueToken(services, change, card, {
    configuration: configuration.uuid,
    state: 'pending',
    secret: input.token === undefined ? undefined : Buffer.from(input.token, 'base64'),
    uuid: input.uuid,
    created: suppliedTime(change, 'created', input.created),
  });
  return (await revealTokens(change, card, [token]))[0];
}

/** For Triton's `kbmadm recovery add`, which names no configuration and needs a token that is not yet in use. */
export async function freshTokenSecret(
  services: Uses<'random' | 'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
): Promise<string> {
  const card = await requireCard(change.db, guid);
  const token = await tokenToSeal(
    services,
    change,
    card,
    card.desired_staged ?? card.desired_active,
    (each) => isPending(each) && !card.in_doubt,
  );
  return (await revealTokens(change, card, [token]))[0]?.token ?? '';
}

/** A time that is already set stays as it is, so that a request can be repeated. */
export async function updateToken(change: Change, guid: string, uuid: string, input: UpdateTokenRequest) {
  const card = await requireCard(change.db, guid);
  const current = () => requireToken(change, guid, uuid);
  const [staged, activated, expired] = (['staged', 'activated', 'expired'] as const).map((field) =>
    suppliedTime(change, field, input[field]),
  );
  const before = await current();
  if (expired === undefined || isUnexpired(before)) {
    // Staged and activated in one request, it never took the place of the staged token.
    if (activated !== undefined)
      await activateToken(change, card, { ...before, staged: before.staged ?? staged ?? null }, activated);
    else if (staged !== undefined) await stageToken(change, card, before, staged);
    if (expired !== undefined) await expireTokens(change, card, [before], expired);
  }
  return (await viewsFor(change, card, [await current()]))[0];
}

export async function deleteToken(change: Change, guid: string, uuid: string): Promise<void> {
  const token = await requireToken(change, guid, uuid);
  if (isActive(token) || isStaged(token))
    throw invalid(
      `the token is ${isActive(token) ? 'active' : 'staged'}: it must expire before it is deleted`,
    );
  if (isUnexpired(token) && (await tokensOfCard(change.db, guid)).filter(isUnexpired).length === 1)
    throw invalid("the token is the card's only unexpired one: it must expire before it is deleted");
  await deleteTokens(change.db, guid, [uuid]);
  change.record('token.delete', guid, { uuid });
}
