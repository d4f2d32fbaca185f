import { z } from 'zod';

export const API_VERSION = '1.0';

export const guidSchema = z
  .string()
  .regex(/^[0-9a-f]{32}$/i, 'must be 32 hex digits')
  .toUpperCase();

/** Any version and variant: firmware and Triton both make UUIDs that follow no standard. */
export const uuidSchema = z
  .string()
  .regex(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i, 'must be a UUID')
  .toLowerCase();

export const timeSchema = z.iso.datetime({
  offset: true,
  error: 'must be a time such as 2026-01-31T12:00:00Z',
});

/** Free text. PostgreSQL cannot store NUL, and half a surrogate pair would not read back as it was sent. */
export const textSchema = (maxLength: number) =>
  z
    .string()
    .max(maxLength)
    .refine((text) => !/[\0\p{Cs}]/u.test(text), 'must be text without NUL characters');

/** A boolean in a body, or its text in a query. */
export const flagSchema = z.union([z.boolean(), z.stringbool()], 'must be true or false');

/** A whole number in a body, or its digits in a query. */
export function countSchema(min: number, max: number) {
  const rule = `must be a whole number from ${min} to ${max}`;
  const digits = z.string().regex(/^\d+$/, rule).transform(Number);
  return z.union([z.number(), digits], rule).pipe(z.int(rule).min(min, rule).max(max, rule));
}

export const MAX_PAGE_SIZE = 1000;

/** Set on a page of a list when there may be more. Its value is the next request's `cursor`. */
export const NEXT_CURSOR_HEADER = 'next-cursor';

export const pageQuerySchema = z.object({
  limit: countSchema(1, MAX_PAGE_SIZE).default(MAX_PAGE_SIZE),
  offset: countSchema(0, 2 ** 31 - 1).default(0),
  cursor: z
    .string()
    .regex(/^[\w.-]{1,100}$/, 'must be the Next-Cursor header of the previous page')
    .optional(),
});
export type PageQuery = z.output<typeof pageQuerySchema>;

/** Refusals that a client acts on, where the specification's `code` is too coarse to tell them apart. */
export type ErrorReason =
  | 'NoRecoveryConfiguration'
  | 'StaleDate'
  | 'Replayed'
  | 'GuidInUse'
  | 'NodeInUse'
  | 'RoleTooLow'
  | 'KeyRequired'
  | 'CodeRequired'
  | 'CodeWrong'
  | 'CodeUsed'
  | 'CodeDelayed'
  | 'TooManyRegistrations'
  | 'LastAdmin'
  | 'CertificatesOff'
  | 'NotVouched'
  | 'OtherNode'
  | 'TooManyCertificates';

export const errorSchema = z.object({
  code: z.string(),
  message: z.string(),
  reason: z.string().optional(),
  errors: z.array(z.object({ field: z.string(), code: z.string(), message: z.string() })).optional(),
});
export type ErrorReply = z.output<typeof errorSchema>;

export const healthSchema = z.object({ status: z.literal('ok'), version: z.string() });
export type Health = z.output<typeof healthSchema>;
