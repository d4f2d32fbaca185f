// How a card enters: on its own, or in the place of a lost one.
import { secretsEqual, sha256 } from '../../../common/bytes.js';
import { networkMatcher } from '../../../common/networks.js';
import { formatSshKey, sshFingerprint } from '../../../common/crypto/ssh-key.js';
import type { CardWithTokens, NewCard } from '../../../protocol/schemas/cards.js';
import { findCard, findCardOfNode, insertCard } from '../../store/cards.js';
import { findConfiguration } from '../../store/configurations.js';
import { closeReplacement } from '../../store/history.js';
import type { CardRow, TokenRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { nodeAhead, whyInDoubt } from '../ahead/reasons.js';
import { attestationToKeep, checkAttestation } from './attestation.js';
import { type CardKeys, parseCardKeys } from './card-keys.js';
import { openPin } from './cards.js';
import { requireCard } from './require-card.js';
import type { Change } from '../ledger/change.js';
import { badCredentials, invalid, notFound, Refusal } from '../errors.js';
import { retriableReplacement, saveToHistory, takeOut } from './history.js';
import { policyOf, refuseIfLocked } from '../release/gate.js';
import { policyOnArrival } from '../release/marks.js';
import type { Goal } from '../rotation/goals.js';
import {
  desiredStateOfNewCard,
  desiredStateOfSuccessor,
  joinTransition,
  succeedInTransition,
} from '../rotation/membership.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import {
  isActive,
  issueToken,
  isUnexpired,
  openSecret,
  revealTokens,
  tokenToSeal,
} from '../recovery/recovery-token-rules.js';
import { cardView, cardWithTokensView } from '../views.js';

export interface Registration {
  isNew: boolean;
  card: CardWithTokens;
}

type Inheritance = Goal & Pick<CardRow, 'policy'> & { heldNode?: string };

/** The cards that hold the GUID and the node. Throws unless `mayBe` accepts them. */
async function occupants({ db }: Change, input: NewCard, mayBe: (card: CardRow) => boolean) {
  const [byGuid, byNode] = [await findCard(db, input.guid), await findCardOfNode(db, input.cn_uuid)];
  const next = 'If no disk depends on that card, an operator can remove it with "kbmctl pivtoken remove"';
  if (byGuid && !mayBe(byGuid)) {
    const message = `the GUID ${input.guid} belongs to another card. ${next}`;
    throw new Refusal(409, 'NotAuthorized', message, { reason: 'GuidInUse' });
  }
  if (byNode && !mayBe(byNode)) {
    const message = `the node ${input.cn_uuid} already has the card ${byNode.guid}. If two machines have that UUID, give this one another with --cn-uuid. ${next}`;
    throw new Refusal(409, 'NotAuthorized', message, { reason: 'NodeInUse' });
  }
  return byGuid ?? byNode;
}

const isLoopback = networkMatcher(['127.0.0.0/8', '::1']);

/** Replacements count too, or a stranger's one card could fill the history with its successors. */
function limitRegistrations(
  { registrations, settings }: Uses<'registrations' | 'settings'>,
  { caller, now }: Change,
): void {
  const { kind, address = 'unknown', isUnnamed } = caller;
  if (kind === 'operator' || (isLoopback(address) && !isUnnamed) || registrations.take(address, now)) return;
  const message = `${address} has registered ${settings.registrationsPerHour} cards within an hour: try again later, or raise the server's "registrationsPerHour"`;
  throw new Refusal(429, 'RequestThrottled', message, { reason: 'TooManyRegistrations' });
}

async function addCard(
  services: Uses<'attestationCas' | 'random' | 'registrations' | 'settings'>,
  change: Change,
  input: NewCard,
  keys: CardKeys,
  { desired_active, desired_staged, policy = null, heldNode }: Inheritance,
): Promise<{ card: CardRow; token: TokenRow }> {
  const named = input.recovery_configuration;
  if (named && (await findConfiguration(change.db, named))?.uuid !== desired_active)
    throw invalid(`recovery_configuration ${named} is not the active recovery configuration`);
  const { doubt, ...vouched } = await checkAttestation(services, change, input, keys);
  const owner = { guid: input.guid, auth_key: formatSshKey(keys.auth) };
  const arriving = { ...owner, ...vouched, cn_uuid: input.cn_uuid, policy };
  const card: CardRow = {
    ...arriving,
    ...(await policyOnArrival(change, arriving, 'registered', heldNode)),
    pubkeys: JSON.stringify(input.pubkeys),
    attestation: attestationToKeep(input),
    model: input.model ?? null,
    sealed_pin: change.keys.vault.seal(bindings.pin(owner), input.pin),
    created: change.now,
    desired_active,
    desired_staged,
  };
  limitRegistrations(services, change);
  await insertCard(change.db, card);
  change.record('card.create', card.guid, {
    cn_uuid: card.cn_uuid,
    key: sshFingerprint(keys.auth),
    serial: card.serial ?? undefined,
    attested_by: card.attested_by ?? undefined,
    not_attested: doubt,
  });
  const token = await issueToken(services, change, card, { configuration: desired_active, state: 'active' });
  return { card, token };
}

async function withSecrets(change: Change, card: CardRow, tokens: TokenRow[]): Promise<CardWithTokens> {
  return { ...cardView(card), recovery_tokens: await revealTokens(change, card, tokens) };
}

/** The card with its unexpired tokens. The one to seal comes first, and is new if the last one was old. */
export async function renewCard(
  services: Uses<'random' | 'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
): Promise<CardWithTokens> {
  const card = await requireCard(change.db, guid);
  // It may have been found by its node, under a GUID that the ledger knows nothing of.
  refuseIfLocked(card);
  if (card.in_doubt) throw nodeAhead(whyInDoubt(card));
  const first = await tokenToSeal(services, change, card, card.desired_active);
  const others = (await tokensOfCard(change.db, guid)).filter(
    (token) => isUnexpired(token) && token.uuid !== first.uuid,
  );
  return withSecrets(change, card, [first, ...others]);
}

/** A card that is known already keeps all that is stored about it, and above all its PIN. */
export async function registerCard(
  services: Uses<'attestationCas' | 'random' | 'registrations' | 'settings' | 'timekeeper'>,
  change: Change,
  input: NewCard,
): Promise<Registration> {
  const keys = parseCardKeys(input.pubkeys);
  const authKey = formatSshKey(keys.auth);
  const known = await occupants(change, input, (card) => card.auth_key === authKey);
  if (!known) {
    const { card, token } = await addCard(
      services,
      change,
      input,
      keys,
      await desiredStateOfNewCard(change.db),
    );
    await joinTransition(change, card, 'enrolled');
    return { isNew: true, card: await withSecrets(change, card, [token]) };
  }
  const card =
    change.caller.kind === 'new-card'
      ? await renewCard(services, change, known.guid)
      : cardWithTokensView(known, await tokensOfCard(change.db, known.guid));
  return { isNew: false, card };
}

/**
 * Answers a replacement whose reply was lost. All of the new card but its PIN is public, so the PIN is what shows
 * that the sender is the same. One wrong PIN ends the retries, or they would be a way to guess it.
 */
async function repeatReplacement(
  services: Uses<'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
  input: NewCard,
) {
  const entry = await retriableReplacement(services, change.db, guid);
  const card = entry?.replaced_by === input.guid ? await findCard(change.db, input.guid) : undefined;
  if (card?.auth_key !== formatSshKey(parseCardKeys(input.pubkeys).auth)) return undefined;
  refuseIfLocked(card);
  const tokens = await tokensOfCard(change.db, card.guid);
  // Not even that one guess while the PIN needs approval. The card can fetch the token with its own key.
  if (policyOf(services.settings, card) !== 'auto') return cardWithTokensView(card, tokens);
  const first = tokens.find((token) => token.uuid === entry?.successor_token && isUnexpired(token));
  if (first && secretsEqual(input.pin, openPin(change, card))) return withSecrets(change, card, [first]);
  await closeReplacement(change.db, guid);
  change.record('card.close-replacement', guid, { replaced_by: card.guid });
  return undefined;
}

/** The caller's token, if it is one of this card's as the card stands now. */
async function signingToken(change: Change, card: CardRow): Promise<TokenRow | undefined> {
  const { caller } = change;
  if (caller.kind !== 'token') return undefined;
  const token = (await tokensOfCard(change.db, card.guid)).find(({ uuid }) => uuid === caller.uuid);
  return token && secretsEqual(sha256(openSecret(change, card, token)), caller.secretHash)
    ? token
    : undefined;
}

/** A refusal that is returned, and not thrown, comes with a change that must be kept. */
export async function replaceCard(
  services: Uses<'attestationCas' | 'random' | 'registrations' | 'settings' | 'timekeeper'>,
  change: Change,
  guid: string,
  input: NewCard,
): Promise<Registration | Refusal> {
  const old = await findCard(change.db, guid);
  const token = old && (await signingToken(change, old));
  if (!old || !token) {
    const card = await repeatReplacement(services, change, guid, input);
    return card ? { isNew: false, card } : notFound(`card ${guid}`);
  }
  if (!isUnexpired(token)) throw badCredentials('the recovery token has expired');
  const goal = await desiredStateOfSuccessor(change.db, old);
  // The node may have activated this token since the backup, and the successor would take it back.
  if (old.in_doubt && !isActive(token) && token.configuration !== goal.desired_active)
    throw badCredentials('the server was restored from a backup in which this recovery token is not active');
  const keys = parseCardKeys(input.pubkeys);
  await occupants(change, input, (card) => card.guid === guid);
  const removed = await takeOut(change, old);
  change.record('card.replace', guid, { cn_uuid: old.cn_uuid, replaced_by: input.guid });
  const inherited = {
    ...goal,
    policy: old.policy ?? null,
    heldNode: old.cn_uuid,
  };
  const added = await addCard(services, change, input, keys, inherited);
  await succeedInTransition(change, old, added.card);
  await saveToHistory(change, removed, `replaced by ${input.guid}`, added.token);
  return { isNew: true, card: await withSecrets(change, added.card, [added.token]) };
}
