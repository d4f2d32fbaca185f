// What can be done with a card's record on the server after provisioning.
import { KbmError } from '../../common/errors.js';
import { parseEbox } from '../../ebox/ebox.js';
import type { Card } from '../../protocol/schemas/cards.js';
import type { Volume } from '../../volume/volume.js';
import { lookAtCards, noCard } from '../card/access.js';
import { readChuid } from '../card/contents.js';
import { identityOf, NodeCard } from '../card/node-card.js';
import type { NodeContext } from '../context.js';
import { eboxesOf } from '../keys/volume-keys.js';
import { primaryParts } from '../keys/node-ebox.js';
import { type Inspected, inspectAll } from '../rotation/sync.js';

export interface Registered {
  card: NodeCard;
  record: Card;
}

/** The GUIDs of the cards that a volume is sealed to. A damaged ebox names none. */
export function cardsNamedBy({ state }: Pick<Inspected, 'state'>): string[] {
  return eboxesOf(state).flatMap((ebox) => {
    try {
      return primaryParts(parseEbox(ebox)).map(({ guid }) => guid);
    } catch {
      return [];
    }
  });
}

/** The card at hand that the server knows. Volumes and CHUIDs suggest GUIDs to ask about; the 9e key decides. */
export async function findRegisteredCard(
  context: NodeContext,
  inspected: Inspected[],
): Promise<Registered | undefined> {
  const atHand = await lookAtCards(context, async (card) => (await readChuid(card))?.guid);
  if (atHand.length === 0) throw noCard(context.selector);
  const api = await context.api();
  for (const guids of [inspected.flatMap(cardsNamedBy), atHand.flatMap(({ value }) => value ?? [])]) {
    const found: Registered[] = [];
    for (const guid of new Set(guids)) {
      const record = await api.getCard(guid, { signal: context.signal });
      const card = record && new NodeCard(context, identityOf(record));
      if (record && card && (await card.isPresent())) found.push({ card, record });
    }
    if (found.length > 1) {
      const names = found.map(({ card }) => card.guid).join(', ');
      throw new KbmError('SeveralCards', `more than one registered card is here: ${names}`, {
        hint: 'Choose one with --card.',
      });
    }
    if (found[0]) return found[0];
  }
  return undefined;
}

export function notRegistered(): KbmError {
  return new KbmError('CardUnknown', 'the server knows none of the cards that are here', {
    hint: "An operator can look for them with 'kbmctl pivtoken history'.",
  });
}

/** After a chassis swap: tells the server that the card is now in this node. */
export function move(
  context: NodeContext,
  volumes: Volume[],
): Promise<{ guid: string; from: string; to: string }> {
  return context.lock(async () => {
    const to = await context.nodeUuid();
    const found = await findRegisteredCard(context, (await inspectAll(volumes)).inspected);
    if (!found) throw notRegistered();
    const { card, record } = found;
    if (record.cn_uuid !== to)
      await (await context.api()).updateCard(card.guid, { cn_uuid: to }, { signer: card.signer });
    return { guid: card.guid, from: record.cn_uuid, to };
  });
}
