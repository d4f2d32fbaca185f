import { z } from 'zod';
import { countSchema, flagSchema, textSchema } from './common.js';

const serialSchema = countSchema(0, Number.MAX_SAFE_INTEGER);

export const addSerialRangeSchema = z.object({
  ca_dn: textSchema(1024).min(1).describe('The subject of an attestation CA.'),
  start: serialSchema,
  end: serialSchema.optional().describe('Included. The same as start if left out.'),
  allow: flagSchema.default(true),
  comment: textSchema(1024).default(''),
});
export type AddSerialRangeRequest = z.input<typeof addSerialRangeSchema>;

export const serialRangeSchema = z.object({
  uuid: z.string(),
  ca_dn: z.string(),
  start: z.number(),
  end: z.number(),
  serial_range: z.string().describe('[start, end]'),
  allow: z.boolean(),
  comment: z.string(),
  created: z.string(),
});
export type SerialRange = z.output<typeof serialRangeSchema>;
