import { z } from 'zod';
import { countSchema, flagSchema, guidSchema, textSchema, uuidSchema } from './common.js';
import { transitionNameSchema, transitionSchema } from './transitions.js';

export const configurationSchema = z.object({
  uuid: z.string(),
  hash: z.string(),
  template: z.string().describe('As pivy writes it, which is the text that uuid and hash are derived from.'),
  state: z.enum([
    'created',
    'staging',
    'staged',
    'unstaging',
    'activating',
    'active',
    'deactivating',
    'expired',
  ]),
  created: z.string(),
  staged: z.string().optional(),
  activated: z.string().optional(),
  expired: z.string().optional(),
  staged_tokens: z.number().describe('Cards that have it staged.'),
  activated_tokens: z.number().describe('Cards that have it active.'),
});
export type Configuration = z.output<typeof configurationSchema>;

export const configurationDetailSchema = configurationSchema.extend({
  nodes: z.array(
    z.object({ cn_uuid: z.string(), pivtoken: z.string(), state: z.enum(['staged', 'active']) }),
  ),
  transition: transitionSchema.optional().describe('Its latest.'),
});
export type ConfigurationDetail = z.output<typeof configurationDetailSchema>;

const concurrencySchema = countSchema(1, 100_000).optional().describe('Nodes at a time, by default 10.');

export const addConfigurationSchema = z.object({
  template: textSchema(128 * 1024).min(1),
  concurrency: concurrencySchema,
  force: flagSchema.default(false),
  stage: flagSchema.default(false),
});
export type AddConfigurationRequest = z.input<typeof addConfigurationSchema>;
export type NewConfiguration = z.output<typeof addConfigurationSchema>;

export const configurationActionSchema = z.object({
  action: z.enum(['stage', 'unstage', 'activate', 'deactivate', 'expire', 'reactivate', 'cancel']),
  concurrency: concurrencySchema,
  force: flagSchema.default(false),
  pivtoken: guidSchema.optional(),
  cn_uuid: uuidSchema.optional(),
});
export type ConfigurationActionRequest = z.input<typeof configurationActionSchema>;
export type ConfigurationAction = z.output<typeof configurationActionSchema>;

export const showConfigurationSchema = z.object({
  action: z.literal('watch').optional().describe('Stream the progress of a transition, as JSON lines.'),
  transition: transitionNameSchema.optional().describe('Its latest of this name, or else its latest.'),
  id: countSchema(1, 2 ** 31 - 1)
    .optional()
    .describe('Exactly this transition.'),
});
export type WatchQuery = Omit<z.output<typeof showConfigurationSchema>, 'action'>;

/** What Triton's cn-agent sends after a task. It names configurations, and the token that it staged. */
export const tritonReportSchema = z.object({
  zpool_recovery: z.object({ active: uuidSchema.optional(), staged: uuidSchema.optional() }),
  recovery_token: uuidSchema.optional(),
});
export type TritonReport = z.output<typeof tritonReportSchema>;
