import { z } from 'zod';
import { countSchema, guidSchema, pageQuerySchema, uuidSchema } from './common.js';
import { MAX_WAIT_SECONDS } from './desired-state.js';

/** From the loosest to the strictest. */
export const POLICIES = ['auto', 'approval', 'locked'] as const;
export type Policy = (typeof POLICIES)[number];

export const setPolicySchema = z.object({
  policy: z.enum([...POLICIES, 'default']).describe("With default, the card follows the server's setting."),
});
export type SetPolicyRequest = z.output<typeof setPolicySchema>;

export const cardPolicySchema = z.object({
  pivtoken: z.string(),
  cn_uuid: z
    .string()
    .optional()
    .describe('Missing if the card is not registered, and only its policy is kept.'),
  policy: z.enum(POLICIES),
  default: z.boolean().describe("The card has no policy of its own, and follows the server's."),
});
export type CardPolicy = z.output<typeof cardPolicySchema>;

const REQUEST_STATES = ['PENDING', 'ACCEPTED', 'DENIED', 'FULFILLED', 'EXPIRED'] as const;
export type RequestState = (typeof REQUEST_STATES)[number];

export const releaseRequestSchema = z.object({
  id: z.string(),
  state: z.enum(REQUEST_STATES),
  pivtoken: z.string(),
  cn_uuid: z.string(),
  address: z.string().optional().describe('Where the card last asked from.'),
  created: z.string(),
  expires: z.string().optional().describe('When it lapses; after a denial, when the card may ask again.'),
  decided: z.string().optional(),
  decided_by: z.string().optional(),
});
export type ReleaseRequest = z.output<typeof releaseRequestSchema>;

const inAnyCase = <const T extends readonly string[]>(values: T) =>
  z.string().toUpperCase().pipe(z.enum(values));

export const listRequestsSchema = pageQuerySchema.extend({
  state: inAnyCase(REQUEST_STATES).optional(),
  pivtoken: guidSchema.optional(),
});
export type ListRequestsQuery = z.output<typeof listRequestsSchema>;

export const getRequestSchema = z.object({
  wait: countSchema(0, MAX_WAIT_SECONDS).default(0).describe('Seconds to wait while it is PENDING.'),
});

export const decisionSchema = z.object({ state: inAnyCase(['ACCEPTED', 'DENIED']) });
export type Decision = z.output<typeof decisionSchema>['state'];

/** As many as fit in a request's body. */
const MAX_DECISIONS = 5000;

export const decisionsSchema = decisionSchema.extend({ ids: z.array(uuidSchema).min(1).max(MAX_DECISIONS) });
