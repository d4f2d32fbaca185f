import { KbmError } from '../../common/errors.js';
import { PivCard } from '../../piv/card.js';
import type { Reader } from '../../piv/transport.js';
import { normalizeGuid } from '../../protocol/identifiers.js';
import type { CardContext } from '../context.js';
import { readChuid } from './contents.js';

/** One brief, exclusive visit, after which the card is reset. Undefined for a card without PIV. */
export async function visit<T>(reader: Reader, job: (card: PivCard) => Promise<T>): Promise<T | undefined> {
  const transport = await reader.connect();
  try {
    const card = await PivCard.select(transport);
    return card && (await job(card));
  } finally {
    await transport.close();
  }
}

const isSerial = (selector: string) => /^\d{1,10}$/.test(selector);

/** The readers that a selector leaves, before any card is asked. */
export async function selectedReaders({
  cards,
  selector,
}: Pick<CardContext, 'cards' | 'selector'>): Promise<Reader[]> {
  const readers = await cards.readers();
  if (selector === undefined || isSerial(selector) || normalizeGuid(selector)) return readers;
  const exact = readers.filter(({ name }) => name === selector);
  return exact.length > 0
    ? exact
    : readers.filter(({ name }) => name.toLowerCase().includes(selector.toLowerCase()));
}

export async function isSelected(card: PivCard, selector: string | undefined): Promise<boolean> {
  if (selector === undefined) return true;
  if (isSerial(selector)) return (await card.serial()) === Number(selector);
  const guid = normalizeGuid(selector);
  return guid === undefined || (await readChuid(card))?.guid === guid;
}

export function noCard(selector: string | undefined): KbmError {
  return new KbmError('NoCard', selector ? `no PIV card matches "${selector}"` : 'no PIV card was found', {
    hint: "Plug the card in. 'kbmadm card list' shows the cards that are present.",
  });
}

export interface Found<T> {
  reader: Reader;
  value: T;
}

/** Looks at every selected PIV card. A reader that fails matters only if no other has a card. */
export async function lookAtCards<T>(
  context: Pick<CardContext, 'cards' | 'selector' | 'progress'>,
  look: (card: PivCard) => Promise<T>,
): Promise<Found<T>[]> {
  const found: Found<T>[] = [];
  let failure: KbmError | undefined;
  for (const reader of await selectedReaders(context)) {
    try {
      await visit(reader, async (card) => {
        if (await isSelected(card, context.selector)) found.push({ reader, value: await look(card) });
      });
    } catch (error) {
      if (!(error instanceof KbmError)) throw error;
      failure ??= error;
      if (error.code !== 'CardRemoved') context.progress(`Passing over ${reader.name}: ${error.message}`);
    }
  }
  if (found.length === 0 && failure) throw failure;
  return found;
}

/** Codes that mean a card cannot be reached, as opposed to its having refused something. */
export const CARD_ABSENT = ['NoCard', 'NoPcscd', 'PcscMissing', 'PcscDenied', 'ReaderBusy', 'CardRemoved'];
