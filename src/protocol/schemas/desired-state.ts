import { z } from 'zod';
import { CLAIM } from '../claim.js';
import { countSchema, flagSchema, textSchema, uuidSchema } from './common.js';
import { issuedTokenSchema } from './recovery-tokens.js';

export const MAX_WAIT_SECONDS = 600;

export const desiredStateQuerySchema = z.object({
  version: textSchema(128).optional().describe('The version that the node has seen.'),
  wait: countSchema(0, MAX_WAIT_SECONDS).default(0).describe('Seconds to wait for another version.'),
  renew: flagSchema.default(false).describe('Give a new active token if the present one is due.'),
  brief: flagSchema.default(false).describe('Answer 204, with no tokens, if the version is still the same.'),
  sealed: z
    .string()
    .regex(CLAIM, 'must be "none", or up to 64 of GUID.TOKEN.HOLDERS[.TOKEN.HOLDERS], separated by commas')
    .optional()
    .describe("The active and staged eboxes on the node's volumes. A node that sends this must obey `hold`."),
});
export type DesiredStateQuery = z.output<typeof desiredStateQuerySchema>;

const holdSchema = z.object({
  keep: z.enum(['all', 'active']).describe('The eboxes that must be left as they are.'),
  reason: z.string(),
});
export type Hold = z.output<typeof holdSchema>;

export const desiredStateSchema = z.object({
  version: z.string().describe('Opaque. It changes whenever the node has something to do or to report.'),
  active: issuedTokenSchema,
  staged: issuedTokenSchema.optional(),
  hold: holdSchema.optional().describe('Set if the node is ahead of the server.'),
});
export type DesiredState = z.output<typeof desiredStateSchema>;

/** Either the tokens that every one of the node's volumes holds, or why they do not. */
export const stateReportSchema = z.object({
  version: textSchema(128).optional().describe('The desired state that the node worked towards.'),
  active: uuidSchema.optional(),
  staged: uuidSchema.optional(),
  kept: z.boolean().optional().describe('In place of `active`, under a hold: only `staged` has changed.'),
  error: textSchema(1024).optional(),
});
export type StateReport = z.output<typeof stateReportSchema>;
