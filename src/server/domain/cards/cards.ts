import { isDeepStrictEqual } from 'node:util';
import { secretsEqual } from '../../../common/bytes.js';
import { formatSshKey } from '../../../common/crypto/ssh-key.js';
import type {
  CardUpdate,
  CardWithPin,
  CardWithTokens,
  ListCardsQuery,
} from '../../../protocol/schemas/cards.js';
import { findCardOfNode, listCardRows, updateCard } from '../../store/cards.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { CardRow, Db } from '../../store/tables.js';
import { tokensOfCards } from '../../store/recovery-tokens.js';
import { parseCardKeys } from './card-keys.js';
import { withdrawVouch } from '../certificates/vouches.js';
import type { Change } from '../ledger/change.js';
import { invalid, Refusal } from '../errors.js';
import { policyOf } from '../release/gate.js';
import { policyAfterMove } from '../release/marks.js';
import { requireCard } from './require-card.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import { cardView, cardWithTokensView } from '../views.js';

export async function listCards(db: Db, filter: ListCardsQuery): Promise<Page<CardWithTokens>> {
  const page = await listCardRows(db, filter);
  const tokens = await tokensOfCards(
    db,
    page.items.map(({ guid }) => guid),
  );
  return mapPage(page, (card) => cardWithTokensView(card, tokens.get(card.guid) ?? []));
}

export function openPin({ keys }: Change, card: CardRow): string {
  return keys.vault.open(bindings.pin(card), card.sealed_pin).toString();
}

const attestationOf = ({ attestation }: CardRow) =>
  attestation === null ? undefined : (JSON.parse(attestation) as Record<string, string>);

/** The attestation stays the JSON text that is stored: it is most of the reply, and slow to parse and write again. */
export type ReleasedPin = Omit<CardWithPin, 'attestation'> & { attestation: string | null };

export function releasePin(change: Change, card: CardRow): ReleasedPin {
  const reply = Object.assign(cardView(card), { pin: openPin(change, card), attestation: card.attestation });
  change.record('pin.release', card.guid, { cn_uuid: card.cn_uuid });
  return reply;
}

/** Without comments or wrapping, which say nothing about a key. */
const plainKeys = (pubkeys: Record<string, string>) =>
  new Map([...parseCardKeys(pubkeys).bySlot].map(([slot, key]) => [slot, formatSshKey(key)]));

function differingField(change: Change, card: CardRow, update: CardUpdate): string | undefined {
  const { pubkeys, attestation, pin } = update;
  if (pubkeys && !isDeepStrictEqual(plainKeys(pubkeys), plainKeys(cardView(card).pubkeys))) return 'pubkeys';
  if (attestation && !isDeepStrictEqual(attestation, attestationOf(card) ?? {})) return 'attestation';
  if (pin !== undefined && !secretsEqual(pin, openPin(change, card))) return 'pin';
  return (['guid', 'model', 'serial'] as const).find(
    (field) => update[field] !== undefined && update[field] !== card[field],
  );
}

/** Gives the card to another node, after a chassis swap. */
export async function moveCard(
  { settings }: Uses<'settings'>,
  change: Change,
  guid: string,
  update: CardUpdate,
): Promise<CardRow> {
  const card = await requireCard(change.db, guid);
  // Comparing it would tell an operator whether a guess is right.
  if (update.pin !== undefined && change.caller.kind !== 'card')
    throw invalid('only the card itself may send its pin: leave the field out');
  if (update.pin !== undefined && policyOf(settings, card) !== 'auto')
    throw new Refusal(
      403,
      'NotAuthorized',
      'a card that needs approval may not send its pin: leave the field out',
    );
  const field = differingField(change, card, update);
  if (field) throw invalid(`${field} differs from what is stored, and only cn_uuid can be changed`);
  const { cn_uuid } = update;
  if (cn_uuid === card.cn_uuid) return card;
  const occupant = await findCardOfNode(change.db, cn_uuid);
  if (occupant) throw invalid(`the node ${cn_uuid} already has the card ${occupant.guid}`, 'NodeInUse');
  await updateCard(change.db, guid, { cn_uuid, policy: await policyAfterMove(change, card, cn_uuid) });
  change.record('card.move', guid, { from: card.cn_uuid, to: cn_uuid });
  await withdrawVouch(change, guid, 'moved');
  return { ...card, cn_uuid };
}
