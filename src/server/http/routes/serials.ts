import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import { addSerialRangeSchema, serialRangeSchema } from '../../../protocol/schemas/serials.js';
import { addRange, rangeView, removeRange } from '../../domain/cards/serials.js';
import { mapPage } from '../../store/paging.js';
import { listRangeRows } from '../../store/serials.js';
import { defineRoute, pageReply } from '../route.js';

export const serialRoutes = [
  defineRoute({
    name: 'ListSerialRanges',
    summary: 'List allowed and denied ranges of serial numbers',
    method: 'GET',
    paths: ['/pivtoken-serials'],
    credentials: ['operator'],
    request: pageQuerySchema,
    replies: { 200: serialRangeSchema.array() },
    handle: async ({ services, input }) =>
      pageReply(mapPage(await listRangeRows(services.store.reader, input), rangeView)),
  }),
  defineRoute({
    name: 'AddSerialRange',
    summary: 'Allow or deny a range of serial numbers',
    method: 'POST',
    paths: ['/pivtoken-serials'],
    credentials: ['operator'],
    request: addSerialRangeSchema,
    replies: { 201: serialRangeSchema, 200: serialRangeSchema },
    async handle({ change, input }) {
      const { isNew, range } = await change((tx) => addRange(tx, input));
      return { status: isNew ? 201 : 200, body: range };
    },
  }),
  defineRoute({
    name: 'DeleteSerialRange',
    summary: 'Delete a range of serial numbers',
    method: 'DELETE',
    paths: ['/pivtoken-serials/:uuid'],
    credentials: ['operator'],
    replies: { 204: 'empty' },
    async handle({ change, uuid }) {
      await change((tx) => removeRange(tx, uuid));
      return { status: 204 };
    },
  }),
];
