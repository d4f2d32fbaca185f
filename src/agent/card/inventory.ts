import { KbmError } from '../../common/errors.js';
import { formatFirmware } from '../../piv/firmware.js';
import type { CardContext } from '../context.js';
import { type Found, lookAtCards, noCard, visit } from './access.js';
import { readChuid } from './contents.js';
import { cardLabel, describeOwner, FACTORY_TRIES, type Survey, severalCards, surveyCard } from './survey.js';
import type { PivCard } from '../../piv/card.js';

export interface CardFacts {
  serial: number | undefined;
  firmware: string | undefined;
  guid: string | undefined;
  /** Undefined if another program has left the PIN verified, when the card does not say. */
  pinTriesLeft: number | undefined;
  state: Survey['condition']['state'];
  /** Whose it is, or why it cannot be used. */
  note: string | undefined;
}

export async function readFacts(card: PivCard, context: Pick<CardContext, 'random'>): Promise<CardFacts> {
  const { serial, condition } = await surveyCard(card, context);
  const firmware = await card.version();
  const tries = await card.pinTries();
  const owner = 'owner' in condition ? `for ${describeOwner(condition.owner)}` : undefined;
  return {
    serial,
    firmware: firmware && formatFirmware(firmware),
    guid: (await readChuid(card))?.guid,
    pinTriesLeft: tries === 'verified' ? undefined : tries,
    state: condition.state,
    note: 'reason' in condition ? condition.reason : owner,
  };
}

export function listCards(context: CardContext): Promise<Found<CardFacts>[]> {
  return lookAtCards(context, (card) => readFacts(card, context));
}

/** Before firmware 5.3 a card does not say whether its PIN and PUK are the factory's, so it is always erased. */
async function isAsFromFactory(card: PivCard): Promise<boolean> {
  for (const kind of ['pin', 'puk'] as const) {
    const secret = await card.pinMetadata(kind);
    if (!secret?.isDefault || secret.triesLeft !== FACTORY_TRIES || secret.triesAllowed !== FACTORY_TRIES)
      return false;
  }
  return true;
}

/** Erases the PIV keys of the one selected card, and is false if it has none. `confirm` throws unless the user agrees. */
export async function resetCard(
  context: CardContext,
  confirm: (question: string) => Promise<void>,
): Promise<boolean> {
  const cards = await listCards(context);
  const [chosen] = cards;
  if (!chosen) throw noCard(context.selector);
  if (cards.length > 1) throw severalCards(cards);
  const { serial, guid, state, note } = chosen.value;
  if (state === 'new' && (await visit(chosen.reader, isAsFromFactory))) {
    context.progress(`Nothing changed: ${cardLabel(chosen)} has no keys, and has the factory's secrets`);
    return false;
  }
  await confirm(
    `Erase every PIV key on ${cardLabel(chosen)} (${[state, note].filter(Boolean).join(', ')}) for good?`,
  );
  const done = await visit(chosen.reader, async (card) => {
    if ((await card.serial()) !== serial || (await readChuid(card))?.guid !== guid) return false;
    await card.reset();
    return true;
  });
  if (!done) throw new KbmError('CardRemoved', 'the card was changed meanwhile, so nothing was erased');
  context.progress(`Erased ${cardLabel(chosen)}`);
  return true;
}
