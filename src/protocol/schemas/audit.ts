import { z } from 'zod';
import { pageQuerySchema, textSchema, timeSchema } from './common.js';

export const auditRecordSchema = z.object({
  sequence: z.number(),
  time: z.string(),
  actor: z.string().describe('card:GUID, token:UUID, operator:NAME, trusted-network, anonymous or server.'),
  address: z.string().optional(),
  action: z.string().describe('Such as card.create, pin.release or credential.refuse.'),
  subject: z
    .string()
    .optional()
    .describe("A card's GUID, an operator's name, or the UUID of a configuration or serial range."),
  request_id: z.string().optional(),
  detail: z.record(z.string(), z.unknown()),
  hash: z.string(),
});
export type AuditRecord = z.output<typeof auditRecordSchema>;

export const listAuditSchema = pageQuerySchema.extend({
  actor: textSchema(200).optional(),
  action: textSchema(200).optional(),
  subject: textSchema(200).optional(),
  since: timeSchema.optional(),
  until: timeSchema.optional(),
  order: z.enum(['oldest', 'newest']).default('oldest'),
});
export type ListAuditQuery = z.output<typeof listAuditSchema>;

export const verifyAuditSchema = z.object({
  anchor: z
    .string()
    .regex(/^\d{1,15}:[0-9a-f]{64}$/, 'must be the anchor of an earlier verification')
    .optional(),
});

export const auditVerdictSchema = z.object({
  ok: z.boolean(),
  records: z.number().describe('How many records were found to be sound.'),
  anchor: z.string().optional().describe('Keep it elsewhere: a later check with it finds a rollback.'),
  problem: z.object({ sequence: z.number(), message: z.string() }).optional(),
});
export type AuditVerdict = z.output<typeof auditVerdictSchema>;
