// Key holders' cards. Their PIN comes from a person, and the server never hears of them.
import type { KeyObject } from 'node:crypto';
import { ecFromKeyObject, type EcPublicKey, type KeyAgreement, sameEcKey } from '../../common/crypto/ec.js';
import { KbmError } from '../../common/errors.js';
import { formatSshKey } from '../../common/crypto/ssh-key.js';
import type { PivCard } from '../../piv/card.js';
import { FACTORY_PIN } from '../../piv/defaults.js';
import { SLOTS } from '../../piv/slots.js';
import { type Found, lookAtCards, noCard, visit } from '../card/access.js';
import { proveKey, readChuid, readPublicKey } from '../card/contents.js';
import { presentPin } from '../card/pin.js';
import { finishCard, prepareCard } from '../card/setup.js';
import { cardLabel, chooseCardToSetUp, HOLDER_OWNER, severalCards, surveyCards } from '../card/survey.js';
import type { CardContext } from '../context.js';

export interface HolderContext extends CardContext {
  /** `whose` completes "the PIN of ...". */
  askPin(whose: string): Promise<string>;
  useLastTry?: boolean | undefined;
}

/** A part of a template or an ebox, or the address of a challenge. */
export interface WantedKey {
  guid: string;
  slot: number;
  key: EcPublicKey;
  name?: string | undefined;
  cak?: KeyObject | undefined;
}

/** What a template needs to know of a holder. Keys are OpenSSH lines. */
export interface HolderDescription {
  guid: string;
  slot: string;
  key: string;
  cak?: string | undefined;
}

async function holdsKey(
  card: PivCard,
  wanted: WantedKey,
  { random }: Pick<CardContext, 'random'>,
): Promise<boolean> {
  if (wanted.cak && !(await proveKey(card, wanted.cak, random(32)))) return false;
  const stated = await readPublicKey(card, wanted.slot);
  // An old card may not say what key it has.
  if (!stated) return wanted.cak !== undefined || (await readChuid(card))?.guid === wanted.guid;
  const key = ecFromKeyObject(stated);
  return key !== undefined && sameEcKey(key, wanted.key);
}

const isPossiblePin = (pin: string) => Buffer.byteLength(pin) >= 6 && Buffer.byteLength(pin) <= 8;

function presentHolderPin(context: HolderContext, card: PivCard, pin: string): Promise<void> {
  const refusal = (tries: string) => new KbmError('WrongPin', `wrong PIN; ${tries} left`);
  return presentPin(card, pin, { useLastTry: context.useLastTry, refusal });
}

function cardKey(
  context: HolderContext,
  found: Found<{ serial: number | undefined }>,
  wanted: WantedKey,
): KeyAgreement {
  let pin: string | undefined;
  return {
    publicKey: wanted.key,
    async agree(peer) {
      const entered =
        pin ??
        (await context.askPin(wanted.name ? `${wanted.name} (${cardLabel(found)})` : cardLabel(found)));
      if (!isPossiblePin(entered))
        throw new KbmError('WrongPin', 'a PIN has 6 to 8 characters; no try was spent');
      const secret = await visit(found.reader, async (card) => {
        // The reader was let go while the holder typed.
        if (!(await holdsKey(card, wanted, context))) return undefined;
        await presentHolderPin(context, card, entered);
        return card.ecdh(wanted.slot, peer);
      });
      if (!secret) throw new KbmError('CardRemoved', `${cardLabel(found)} is no longer in its reader`);
      pin = entered;
      return secret;
    },
  };
}

/** Those of the wanted keys that are on a card at hand. Each asks for its PIN when it is first used. */
export async function findHolderKeys(
  context: HolderContext,
  wanted: readonly WantedKey[],
): Promise<KeyAgreement[]> {
  const cards = await lookAtCards(context, async (card) => {
    const held: WantedKey[] = [];
    for (const each of wanted) {
      if (!held.some(({ key }) => sameEcKey(key, each.key)) && (await holdsKey(card, each, context)))
        held.push(each);
    }
    return { serial: await card.serial(), held };
  });
  return cards.flatMap((found) => found.value.held.map((each) => cardKey(context, found, each)));
}

async function describeCard(card: PivCard, slot: number): Promise<HolderDescription | undefined> {
  const [chuid, key, cak] = [
    await readChuid(card),
    await readPublicKey(card, slot),
    await readPublicKey(card, SLOTS.cardAuthentication),
  ];
  if (!chuid || !key || !ecFromKeyObject(key)) return undefined;
  return { guid: chuid.guid, slot: slot.toString(16), key: formatSshKey(key), cak: cak && formatSshKey(cak) };
}

/** The one selected card that has a GUID and an EC key to seal to, whoever set it up. Needs no PIN. */
export async function describeHolderCard(
  context: CardContext,
  slot = SLOTS.keyManagement,
): Promise<HolderDescription> {
  const cards = await lookAtCards(context, async (card) => ({
    serial: await card.serial(),
    description: await describeCard(card, slot),
  }));
  const usable = cards.filter(({ value }) => value.description);
  if (usable.length > 1) throw severalCards(usable);
  if (usable[0]?.value.description) return usable[0].value.description;
  if (!cards[0]) throw noCard(context.selector);
  throw new KbmError(
    'NotAHolderCard',
    `${cardLabel(cards[0])} has no GUID, or no EC key in slot ${slot.toString(16)}`,
    {
      hint: "Set it up with 'kbmadm card setup-holder'.",
    },
  );
}

/** Makes a factory card a holder's, under a PIN of their choice. A card that is one already is only described. */
export async function setUpHolderCard(
  context: HolderContext,
  choosePin: () => Promise<string>,
): Promise<HolderDescription & { changed: boolean }> {
  const cards = await surveyCards(context);
  const [only] = cards;
  if (
    cards.length === 1 &&
    only?.value.condition.state === 'finished' &&
    only.value.condition.owner === HOLDER_OWNER
  ) {
    context.progress(`Nothing changed: ${cardLabel(only)} is a holder's already`);
    return { ...(await describeHolderCard(context)), changed: false };
  }
  const chosen = chooseCardToSetUp(cards, HOLDER_OWNER, context.selector);
  const pin = await choosePin();
  if (!/^[\x21-\x7e]{6,8}$/.test(pin) || pin === FACTORY_PIN) {
    throw new KbmError('PinRefused', "a PIN is 6 to 8 ASCII letters, digits or signs, and not the factory's");
  }
  return prepareCard(context, chosen, HOLDER_OWNER, async (card, { guid, keys }) => {
    await finishCard(context, card, pin, () => presentHolderPin(context, card, pin));
    context.progress(`Set up ${cardLabel(chosen)}. Nobody can reset a forgotten PIN`);
    return {
      guid,
      slot: SLOTS.keyManagement.toString(16),
      key: formatSshKey(keys['9d']),
      cak: formatSshKey(keys['9e']),
      changed: true,
    };
  });
}
