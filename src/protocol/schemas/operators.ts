import { z } from 'zod';
import { normalizeOperatorName, OPERATOR_NAME_RULE, ROLES } from '../roles.js';
import { countSchema, textSchema, timeSchema, uuidSchema } from './common.js';

export const MAX_OPERATOR_KEYS = 20;
const DAY_SECONDS = 86_400;

const nameSchema = z
  .string()
  .refine((text) => normalizeOperatorName(text) !== undefined, `must be ${OPERATOR_NAME_RULE}`)
  .trim()
  .toLowerCase();
const roleSchema = z.enum(ROLES, 'must be viewer, approver or admin');
/** Lines as in `authorized_keys`. */
const publicKeysSchema = z.array(z.string().max(8192)).max(MAX_OPERATOR_KEYS);

export const operatorSchema = z.object({
  name: z.string(),
  role: roleSchema,
  created: timeSchema,
  /** When the authenticator took effect. */
  enrolled: timeSchema.nullable(),
  keys: z.array(z.object({ fingerprint: z.string(), public_key: z.string(), created: timeSchema })),
});
export type Operator = z.output<typeof operatorSchema>;

export const addOperatorSchema = z.object({
  name: nameSchema,
  role: roleSchema,
  keys: publicKeysSchema.min(1),
});
export type AddOperatorRequest = z.output<typeof addOperatorSchema>;

export const updateOperatorSchema = z.object({
  role: roleSchema.optional(),
  add_keys: publicKeysSchema.optional(),
  /** Fingerprints. */
  remove_keys: z.array(textSchema(100)).max(MAX_OPERATOR_KEYS).optional(),
});
export type UpdateOperatorRequest = z.output<typeof updateOperatorSchema>;

export const totpOfferSchema = z.object({
  operator: z.string(),
  /** In base32. */
  secret: z.string().regex(/^[A-Z2-7]{16,128}$/),
  expires: timeSchema,
});
export type TotpOffer = z.output<typeof totpOfferSchema>;

export const confirmTotpSchema = z.object({ code: z.string().regex(/^\d{6}$/, 'must be six digits') });

export const operatorTokenSchema = z.object({
  uuid: uuidSchema,
  operator: z.string(),
  /** What it has now, which is never more than its owner has. */
  role: roleSchema,
  /** The fingerprint of the key that it lasts no longer than. */
  made_with: z.string(),
  comment: z.string(),
  created: timeSchema,
  expires: timeSchema,
  expired: z.boolean(),
});
export type OperatorToken = z.output<typeof operatorTokenSchema>;

export const issuedOperatorTokenSchema = operatorTokenSchema.extend({ token: z.string() });
export type IssuedOperatorToken = z.output<typeof issuedOperatorTokenSchema>;

export const createOperatorTokenSchema = z.object({
  role: roleSchema.default('viewer'),
  /** In seconds. */
  lifetime: countSchema(1, 365 * DAY_SECONDS).default(30 * DAY_SECONDS),
  comment: textSchema(200).default(''),
});
export type CreateOperatorTokenRequest = z.input<typeof createOperatorTokenSchema>;
