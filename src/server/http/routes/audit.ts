import {
  auditRecordSchema,
  auditVerdictSchema,
  listAuditSchema,
  verifyAuditSchema,
} from '../../../protocol/schemas/audit.js';
import { listAudit, verifyAudit } from '../../domain/audit/trail.js';
import { defineRoute, pageReply } from '../route.js';

export const auditRoutes = [
  defineRoute({
    name: 'ListAudit',
    summary: 'List audit records',
    method: 'GET',
    paths: ['/audit'],
    credentials: ['operator'],
    request: listAuditSchema,
    replies: { 200: auditRecordSchema.array() },
    handle: async ({ services, input }) => pageReply(await listAudit(services.store.reader, input)),
  }),
  defineRoute({
    name: 'VerifyAudit',
    summary: 'Check that no audit record has been edited or removed',
    method: 'GET',
    paths: ['/audit/verify'],
    credentials: ['operator'],
    request: verifyAuditSchema,
    replies: { 200: auditVerdictSchema },
    handle: async ({ services, input }) => ({ body: await verifyAudit(services, input.anchor) }),
  }),
];
