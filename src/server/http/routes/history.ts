import {
  cardWithTokensSchema,
  historyEntrySchema,
  listHistorySchema,
  restoreCardSchema,
} from '../../../protocol/schemas/cards.js';
import { listHistory, restoreCard } from '../../domain/cards/history.js';
import { defineRoute, pageReply } from '../route.js';
import { cardReply } from './cards.js';

export const historyRoutes = [
  defineRoute({
    name: 'ListPivtokenHistory',
    summary: 'List cards that were deleted or replaced, oldest first',
    method: 'GET',
    paths: ['/pivtoken-history'],
    credentials: ['operator'],
    request: listHistorySchema,
    replies: { 200: historyEntrySchema.array() },
    handle: async ({ services, input }) => pageReply(await listHistory(services, input)),
  }),
  defineRoute({
    name: 'RestorePivtoken',
    summary: 'Bring a card back from the history, with its PIN and tokens',
    method: 'POST',
    paths: ['/pivtokens/:guid/restore'],
    credentials: ['operator'],
    // It gives a card that was replaced or removed, perhaps for being stolen, its PIN again.
    secondFactor: true,
    request: restoreCardSchema,
    replies: { 201: cardWithTokensSchema },
    handle: async ({ services, change, guid, input }) =>
      cardReply(await change((tx) => restoreCard(services, tx, guid, input)), 201),
  }),
];
