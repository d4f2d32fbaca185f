import { z } from 'zod';
import { decodeBase64 } from '../../common/bytes.js';
import { timeSchema, uuidSchema } from './common.js';

export const recoveryTokenSchema = z.object({
  uuid: z.string(),
  pivtoken: z.string(),
  recovery_configuration: z.string(),
  created: z.string(),
  staged: z.string().optional(),
  activated: z.string().optional(),
  expired: z.string().optional(),
  token: z.string().optional().describe('The secret, in base64. Only its own card may read it.'),
  template: z.string().optional().describe("The configuration's template, as one line of base64."),
});
export type RecoveryToken = z.output<typeof recoveryTokenSchema>;

/** With all that a node needs to seal it. */
export const issuedTokenSchema = recoveryTokenSchema.required({ token: true, template: true });
export type IssuedToken = z.output<typeof issuedTokenSchema>;

/** The sizes that Triton's kbmd accepts. */
const secretSchema = z.string().refine((text) => {
  const length = decodeBase64(text)?.length ?? 0;
  return length >= 16 && length <= 255;
}, 'must be 16 to 255 bytes in base64');

export const createTokenSchema = z.object({
  recovery_configuration: uuidSchema.optional(),
  token: secretSchema.optional(),
  uuid: uuidSchema.optional(),
  created: timeSchema.optional(),
});
export type CreateTokenRequest = z.output<typeof createTokenSchema>;

export const updateTokenSchema = z.object({
  staged: timeSchema.optional(),
  activated: timeSchema.optional(),
  expired: timeSchema.optional(),
});
export type UpdateTokenRequest = z.output<typeof updateTokenSchema>;
