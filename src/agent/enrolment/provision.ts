import { hasCode, KbmError } from '../../common/errors.js';
import { formatPem } from '../../common/crypto/pem.js';
import { formatSshKey } from '../../common/crypto/ssh-key.js';
import type { PivCard } from '../../piv/card.js';
import { SLOTS } from '../../piv/slots.js';
import type { Card, CreateCardRequest } from '../../protocol/schemas/cards.js';
import type { Configuration } from '../../protocol/schemas/configurations.js';
import { type Found, noCard } from '../card/access.js';
import { readCertificate } from '../card/contents.js';
import { identityOf, NodeCard } from '../card/node-card.js';
import { randomPin } from '../card/pin.js';
import { finishCard, type PreparedCard, prepareCard, requireFactoryPin } from '../card/setup.js';
import { cardLabel, chooseCardToSetUp, isUnfinished, type Survey, surveyCards } from '../card/survey.js';
import type { NodeContext, ServerContext } from '../context.js';
import { isSharedUuid, TWIN_HINT } from '../host/system-uuid.js';

const MAX_PIN_DRAWS = 3;

/** Stores a new card on the server: a plain registration, or a replacement. */
export type Register = (card: NodeCard, registration: CreateCardRequest) => Promise<unknown>;

export interface Provisioned {
  card: NodeCard;
  /** False if there was nothing to do. */
  changed: boolean;
}

export async function cardOnRecord(
  context: Pick<NodeContext, 'api' | 'signal' | 'nodeUuid'>,
): Promise<Card | undefined> {
  const cnUuids = [await context.nodeUuid()];
  for await (const record of (await context.api()).listCards({ cnUuids }, { signal: context.signal }))
    return record;
  return undefined;
}

export async function requireRecoveryConfiguration(context: ServerContext): Promise<Configuration> {
  const configurations = await (await context.api()).listConfigurations();
  const active = configurations.find(({ activated, expired }) => activated && !expired);
  if (active) return active;
  throw new KbmError('NoRecoveryConfiguration', 'the server has no active recovery configuration yet', {
    hint: "Make a template with 'kbmadm template create', and add it with 'kbmctl recovery add FILE'.",
  });
}

/** Undefined on a card that cannot attest. */
async function readAttestations(
  card: PivCard,
  { keys }: PreparedCard,
): Promise<Record<string, string> | undefined> {
  const attestations: Record<string, string> = {};
  for (const slot of [...Object.keys(keys), 'f9']) {
    const number = Number.parseInt(slot, 16);
    const der = await (number === SLOTS.attestation ? readCertificate(card, number) : card.attest(number));
    if (!der) return undefined;
    attestations[slot] = formatPem('CERTIFICATE', der);
  }
  return attestations;
}

/** The PIN is the one that the server gives back, so it is durable there before the card depends on it. */
async function finish(context: Pick<NodeContext, 'random' | 'progress'>, node: NodeCard): Promise<void> {
  const pin = await node.pin();
  await node.use((card) => finishCard(context, card, pin, () => node.verifyPin(card, pin)));
  context.progress("Set the card's PIN, blocked its PUK and changed its management key");
}

function registerNew(context: ServerContext): Register {
  return async ({ signer }, registration) => (await context.api()).createCard(registration, { signer });
}

/** Takes a new or half-done card that the server does not know to the end. */
export async function setUpCard(
  context: NodeContext,
  chosen: Found<Survey>,
  register = registerNew(context),
): Promise<NodeCard> {
  const nodeUuid = await context.nodeUuid();
  const { guid, keys, attestation } = await prepareCard(context, chosen, nodeUuid, async (card, prepared) => {
    // A card whose PIN was set from a record since deleted could never be finished.
    await requireFactoryPin(card);
    return { ...prepared, attestation: await readAttestations(card, prepared) };
  });
  context.progress(`Made the keys of ${cardLabel(chosen)}`);
  const facts = {
    guid,
    cn_uuid: nodeUuid,
    model: chosen.reader.name,
    serial: chosen.value.serial?.toString(),
    pubkeys: Object.fromEntries(Object.entries(keys).map(([slot, key]) => [slot, formatSshKey(key)])),
    attestation,
  };
  for (let draw = 1; ; draw++) {
    const card = new NodeCard(context, { guid, authKey: keys['9e'] });
    await (draw === 1 ? register : registerNew(context))(card, { ...facts, pin: randomPin(context.random) });
    context.progress(`Registered it as ${guid}`);
    if (await finishOrWithdraw(context, card)) return card;
    if (draw === MAX_PIN_DRAWS)
      throw new KbmError('PinRefused', `the card refused ${draw} random PINs as too simple`);
  }
}

/** False if the card's complexity rule refuses its PIN. Nothing is sealed to it yet, so its record can go. */
async function finishOrWithdraw(context: NodeContext, card: NodeCard): Promise<boolean> {
  try {
    await finish(context, card);
    return true;
  } catch (error) {
    if (!hasCode(error, 'PinRefused')) throw error;
    card.forgetPin();
    await (await context.api()).deleteCard(card.guid, { signer: card.signer });
    return false;
  }
}

/** Finishes the node's registered card if need be. Undefined if its record had to be withdrawn. */
export async function resumeCard(context: NodeContext, card: NodeCard): Promise<Provisioned | undefined> {
  if (!(await card.use((piv) => isUnfinished(piv, context)))) return { card, changed: false };
  return (await finishOrWithdraw(context, card)) ? { card, changed: true } : undefined;
}

/** Makes sure that the node has a finished, registered card. The caller holds the node's lock. */
export async function provisionCard(context: NodeContext): Promise<Provisioned> {
  const cards = await surveyCards(context);
  if (cards.length === 0) throw noCard(context.selector);
  const record = await cardOnRecord(context);
  if (record) {
    const card = new NodeCard(context, identityOf(record));
    if (!(await card.isPresent())) {
      throw new KbmError(
        'WrongCard',
        `node ${record.cn_uuid} already has card ${record.guid}, and this is another`,
        {
          hint: `${TWIN_HINT} Otherwise plug that card in, or if it is lost use 'kbmadm recover'.`,
        },
      );
    }
    const resumed = await resumeCard(context, card);
    if (resumed) return resumed;
  }
  const chosen = chooseCardToSetUp(cards, await context.nodeUuid(), context.selector);
  await requireRecoveryConfiguration(context);
  if (isSharedUuid(await context.nodeUuid()))
    context.progress(
      `Warning: many boards report this node's UUID. The next such machine will need --cn-uuid`,
    );
  return { card: await setUpCard(context, chosen), changed: true };
}

export function provision(context: NodeContext): Promise<Provisioned> {
  return context.lock(() => provisionCard(context));
}
