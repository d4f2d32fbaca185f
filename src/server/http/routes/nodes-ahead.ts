import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import { nodeAheadSchema } from '../../../protocol/schemas/nodes-ahead.js';
import { getNodeAhead, listNodesAhead } from '../../domain/ahead/listing.js';
import { defineRoute, pageReply } from '../route.js';

export const nodesAheadRoutes = [
  defineRoute({
    name: 'ListNodesAhead',
    summary: 'List the nodes that are further on than the database, or may be since it was restored',
    method: 'GET',
    paths: ['/nodes-ahead'],
    credentials: ['operator'],
    request: pageQuerySchema,
    replies: { 200: nodeAheadSchema.array() },
    handle: async ({ services, input }) => pageReply(await listNodesAhead(services.store.reader, input)),
  }),
  defineRoute({
    name: 'GetNodeAhead',
    summary: "Read a card's entry in that list",
    method: 'GET',
    paths: ['/nodes-ahead/:guid'],
    credentials: ['card', 'operator'],
    replies: { 200: nodeAheadSchema },
    handle: async ({ services, guid }) => ({ body: await getNodeAhead(services.store.reader, guid) }),
  }),
];
