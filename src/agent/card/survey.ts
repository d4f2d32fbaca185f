// Decides from reads that cost nothing whether a card may be set up.
import { KbmError } from '../../common/errors.js';
import type { PivCard } from '../../piv/card.js';
import { FACTORY_MANAGEMENT_KEY } from '../../piv/defaults.js';
import { atLeast, formatFirmware } from '../../piv/firmware.js';
import { certificateObject, isKeySlot, OBJECTS } from '../../piv/objects.js';
import { SLOTS } from '../../piv/slots.js';
import type { CardContext } from '../context.js';
import { type Found, lookAtCards, noCard } from './access.js';
import { readChuid } from './contents.js';

export const PIN_TRIES = 5;
export const FACTORY_TRIES = 3;

/** With the owner's UUID beside it in the CHUID, this marks a card whose set-up we began. */
export const OUR_EXPIRY = '20991231';
/** Stands in for a node's UUID on a holder's card. It spells "kbm key holder" in ASCII. */
export const HOLDER_OWNER = '6b626d20-6b65-7920-686f-6c6465720000';

const KEY_SLOTS = Array.from({ length: SLOTS.attestation }, (_, slot) => slot).filter(isKeySlot);

export type Condition =
  | { state: 'new' }
  | { state: 'unfinished' | 'finished'; guid: string; owner: string }
  | { state: 'foreign' | 'unsupported'; reason: string };

export interface Survey {
  serial: number | undefined;
  condition: Condition;
}

/** The management key is changed last, and trying one costs nothing. */
export function isUnfinished(card: PivCard, { random }: Pick<CardContext, 'random'>): Promise<boolean> {
  return card.authenticate(FACTORY_MANAGEMENT_KEY, random);
}

async function whyUnsupported(card: PivCard): Promise<string | undefined> {
  const firmware = await card.version();
  if (!firmware) return 'it is not a YubiKey';
  if (!atLeast(firmware, 4, 0)) return 'it is older than the YubiKey 4';
  if (atLeast(firmware, 5, 7) && (await card.deviceInfo())?.fipsCapable) {
    return `a FIPS YubiKey with firmware ${formatFirmware(firmware)} signs with 9e only after its PIN, and a node must sign to get the PIN`;
  }
  if (atLeast(firmware, 5, 3) && !(await card.pinMetadata('puk')))
    return 'it has no PUK, as on a YubiKey Bio';
  return undefined;
}

async function signOfUse(card: PivCard): Promise<string | undefined> {
  const pin = await card.pinMetadata('pin');
  if (pin && !pin.isDefault) return 'its PIN has been changed';
  for (const slot of KEY_SLOTS) {
    const name = slot.toString(16);
    if (await card.getObject(certificateObject(slot))) return `it has a certificate in slot ${name}`;
    if (await (pin ? card.keyMetadata(slot) : card.attest(slot))) return `it has a key in slot ${name}`;
  }
  return undefined;
}

async function conditionOf(card: PivCard, context: Pick<CardContext, 'random'>): Promise<Condition> {
  const unsupported = await whyUnsupported(card);
  if (unsupported) return { state: 'unsupported', reason: unsupported };
  const unfinished = await isUnfinished(card, context);
  const chuid = await readChuid(card);
  if (chuid?.expiry === OUR_EXPIRY && chuid.owner) {
    return { state: unfinished ? 'unfinished' : 'finished', guid: chuid.guid, owner: chuid.owner };
  }
  if (!unfinished) return { state: 'foreign', reason: 'its management key has been changed' };
  const hasGuid = chuid ? /[^0]/.test(chuid.guid) : await card.getObject(OBJECTS.chuid);
  const reason = (await signOfUse(card)) ?? (hasGuid ? 'another program has given it a GUID' : undefined);
  return reason ? { state: 'foreign', reason } : { state: 'new' };
}

export async function surveyCard(card: PivCard, context: Pick<CardContext, 'random'>): Promise<Survey> {
  return { serial: await card.serial(), condition: await conditionOf(card, context) };
}

export function surveyCards(context: CardContext): Promise<Found<Survey>[]> {
  return lookAtCards(context, (card) => surveyCard(card, context));
}

export function cardLabel({ reader, value }: Found<{ serial: number | undefined }>): string {
  return value.serial === undefined ? `the card in "${reader.name}"` : `card ${value.serial}`;
}

export const describeOwner = (owner: string) => (owner === HOLDER_OWNER ? 'a holder' : `node ${owner}`);

export const isHoldersCard = ({ condition }: Survey) =>
  'owner' in condition && condition.owner === HOLDER_OWNER;

export function canBeSetUp({ condition }: Survey, owner: string): boolean {
  return condition.state === 'new' || (condition.state === 'unfinished' && condition.owner === owner);
}

export const RESET_HINT =
  "Use a new card, or erase this one with 'kbmadm card reset' if nothing depends on it.";

function refusal(found: Found<Survey>, owner: string): KbmError {
  const { condition } = found.value;
  const label = cardLabel(found);
  if (condition.state === 'unsupported') {
    return new KbmError('UnsupportedCard', `${label} is not supported: ${condition.reason}`, {
      hint: 'Use a YubiKey 4 or 5 that is not a FIPS model from 5.7 on.',
    });
  }
  if (condition.state === 'finished' && condition.owner === owner) {
    return new KbmError('CardUnknown', `${label} was set up for this node, but the server does not know it`, {
      hint: `If it was deleted, an operator can run 'kbmctl pivtoken restore ${condition.guid}'. ${RESET_HINT}`,
    });
  }
  if (condition.state === 'finished' || condition.state === 'unfinished') {
    const move = condition.owner === HOLDER_OWNER ? '' : "After a chassis swap, run 'kbmadm move'. ";
    return new KbmError(
      'ForeignCard',
      `${label} is somebody else's: it was set up for ${describeOwner(condition.owner)}`,
      {
        hint: `${move}${RESET_HINT}`,
      },
    );
  }
  const reason = condition.state === 'foreign' ? condition.reason : 'it is in use';
  return new KbmError('ForeignCard', `${label} is somebody else's: ${reason}`, { hint: RESET_HINT });
}

export function severalCards(cards: Found<{ serial: number | undefined }>[]): KbmError {
  return new KbmError('SeveralCards', `more than one card would do: ${cards.map(cardLabel).join(', ')}`, {
    hint: "Choose one with --card and its serial or its reader's name.",
  });
}

/** The one card that may be set up for `owner`. Otherwise throws the reason. */
export function chooseCardToSetUp(cards: Found<Survey>[], owner: string, selector?: string): Found<Survey> {
  const [chosen, ...others] = cards.filter(({ value }) => canBeSetUp(value, owner));
  if (chosen && others.length > 0) throw severalCards([chosen, ...others]);
  if (chosen) return chosen;
  const closest = cards.find(({ value }) => value.condition.state !== 'unsupported') ?? cards[0];
  throw closest ? refusal(closest, owner) : noCard(selector);
}
