import {
  cardSchema,
  cardWithPinSchema,
  cardWithTokensSchema,
  createCardSchema,
  deleteCardSchema,
  listCardsSchema,
  replacementCheckSchema,
  updateCardSchema,
} from '../../../protocol/schemas/cards.js';
import { errorSchema } from '../../../protocol/schemas/common.js';
import { listCards, moveCard, type ReleasedPin, releasePin } from '../../domain/cards/cards.js';
import { isInTouch } from '../../domain/cards/contact.js';
import { requireCard } from '../../domain/cards/require-card.js';
import { abandoned, notFound, Refusal } from '../../domain/errors.js';
import { deleteCard } from '../../domain/cards/history.js';
import { type Registration, registerCard, renewCard, replaceCard } from '../../domain/cards/registration.js';
import { policyOf } from '../../domain/release/gate.js';
import { releaseIfApproved } from '../../domain/release/requests.js';
import { cardView } from '../../domain/views.js';
import { defineRoute, pageReply, type Reply } from '../route.js';
import { withheldReply } from './release.js';

export const cardReply = (card: { guid: string }, status = 200): Reply => ({
  status,
  headers: { Location: `/pivtokens/${card.guid}` },
  body: card,
});

const registrationReply = ({ isNew, card }: Registration) => cardReply(card, isNew ? 201 : 200);

function pinJson({ attestation, ...rest }: ReleasedPin): string {
  const json = JSON.stringify(rest);
  return attestation === null ? json : `{"attestation":${attestation},${json.slice(1)}`;
}

export const cardRoutes = [
  defineRoute({
    name: 'CreatePivtoken',
    summary: 'Register a card, or fetch the tokens of one that is registered',
    method: 'POST',
    paths: ['/pivtokens'],
    credentials: ['new-card', 'operator'],
    request: createCardSchema,
    replies: { 201: cardWithTokensSchema, 200: cardWithTokensSchema },
    handle: async ({ services, change, input }) =>
      registrationReply(await change((tx) => registerCard(services, tx, input))),
  }),
  defineRoute({
    name: 'RenewPivtoken',
    summary: 'Fetch the recovery token to seal, which is a new one if the last is old',
    method: 'POST',
    paths: ['/pivtokens/:guid'],
    credentials: ['card'],
    replies: { 200: cardWithTokensSchema },
    handle: async ({ services, change, guid }) =>
      cardReply(await change((tx) => renewCard(services, tx, guid))),
  }),
  defineRoute({
    name: 'UpdatePivtoken',
    summary: 'Give a card to another node',
    method: 'PUT',
    paths: ['/pivtokens/:guid'],
    credentials: ['card', 'operator'],
    request: updateCardSchema,
    replies: { 200: cardSchema },
    handle: async ({ services, change, guid, input }) =>
      cardReply(cardView(await change((tx) => moveCard(services, tx, guid, input)))),
  }),
  defineRoute({
    name: 'ReplacePivtoken',
    summary: 'Register a card in the place of a lost one',
    method: 'POST',
    paths: ['/pivtokens/:guid/replace', '/pivtokens/:guid/recover'],
    credentials: ['token'],
    request: createCardSchema,
    replies: { 201: cardWithTokensSchema, 200: cardWithTokensSchema },
    async handle({ services, change, guid, input }) {
      const outcome = await change((tx) => replaceCard(services, tx, guid, input));
      if (outcome instanceof Refusal) throw outcome;
      return registrationReply(outcome);
    },
  }),
  defineRoute({
    name: 'CheckReplacement',
    summary: 'Before replacing a card, ask whether its node is still listening to a server',
    method: 'GET',
    paths: ['/pivtokens/:guid/replace'],
    credentials: ['token'],
    replies: { 200: replacementCheckSchema },
    handle: async ({ change, guid }) => ({ body: { in_touch: await change((tx) => isInTouch(tx, guid)) } }),
  }),
  defineRoute({
    name: 'ListPivtokens',
    summary: 'List cards, in the order of their GUIDs',
    method: 'GET',
    paths: ['/pivtokens'],
    credentials: ['public'],
    request: listCardsSchema,
    replies: { 200: cardWithTokensSchema.array() },
    async handle({ services, input }) {
      const { body, headers } = pageReply(await listCards(services.store.reader, input));
      return { body, headers: { ...headers, Location: '/pivtokens' } };
    },
  }),
  defineRoute({
    name: 'GetToken',
    summary: "Read a card's public data",
    method: 'GET',
    paths: ['/pivtokens/:guid'],
    credentials: ['public'],
    replies: { 200: cardSchema },
    lane: 'one-card',
    handle: async ({ services, guid }) => cardReply(cardView(await requireCard(services.store.reader, guid))),
  }),
  defineRoute({
    name: 'GetTokenPin',
    summary: "Release a card's PIN",
    method: 'GET',
    paths: ['/pivtokens/:guid/pin'],
    credentials: ['card'],
    replies: { 200: cardWithPinSchema, 403: errorSchema },
    admitsItself: true,
    async handle({ services, caller, change, guid, hasLeft }) {
      // Throwing undoes the change, so a PIN that nobody waits for is not audited, and uses up no approval.
      function requireListener<T>(outcome: T): T {
        if (hasLeft()) throw abandoned(services.stopping);
        return outcome;
      }
      const released = await services.ledger.admit(caller, (tx, card) => {
        if (!card) throw notFound(`card ${guid}`);
        return policyOf(services.settings, card) === 'auto'
          ? requireListener(releasePin(tx, card))
          : undefined;
      });
      const outcome = released
        ? { released }
        : await change((tx) => releaseIfApproved(services, tx, guid).then(requireListener));
      if ('request' in outcome) return withheldReply(outcome.request, services.clock.now());
      return { headers: { Location: `/pivtokens/${guid}/pin` }, json: pinJson(outcome.released) };
    },
  }),
  defineRoute({
    name: 'DeletePivtoken',
    summary: 'Move a card to the history',
    method: 'DELETE',
    paths: ['/pivtokens/:guid'],
    credentials: ['card', 'operator'],
    request: deleteCardSchema,
    replies: { 204: 'empty' },
    async handle({ change, guid, input }) {
      await change((tx) => deleteCard(tx, guid, input.comment));
      return { status: 204 };
    },
  }),
];
