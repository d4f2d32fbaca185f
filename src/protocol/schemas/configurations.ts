import { z } from 'zod';
import { countSchema, flagSchema, guidSchema, textSchema, uuidSchema } from './common.js';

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
});
export type ConfigurationDetail = z.output<typeof configurationDetailSchema>;

const concurrencySchema = countSchema(1, 100_000).default(10);

export const addConfigurationSchema = z.object({
  template: textSchema(128 * 1024).min(1),
  concurrency: concurrencySchema,
  force: flagSchema.default(false),
  stage: flagSchema.default(false),
});
export type AddConfigurationRequest = z.input<typeof addConfigurationSchema>;

export const configurationActionSchema = z.object({
  action: z.enum(['stage', 'unstage', 'activate', 'deactivate', 'expire', 'reactivate', 'cancel']),
  concurrency: concurrencySchema,
  force: flagSchema.default(false),
  pivtoken: guidSchema.optional(),
  cn_uuid: uuidSchema.optional(),
});
export type ConfigurationActionRequest = z.input<typeof configurationActionSchema>;
