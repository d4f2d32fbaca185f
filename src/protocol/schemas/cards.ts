import { z } from 'zod';
import { flagSchema, guidSchema, pageQuerySchema, textSchema, timeSchema, uuidSchema } from './common.js';
import { recoveryTokenSchema } from './recovery-tokens.js';

const MAX_SLOTS = 8;
const MAX_FILTER_VALUES = 200;

const slotSchema = z.string().regex(/^[0-9a-f]{2}$/, 'must be a slot in lower-case hex, such as 9e');
const bySlot = (value: z.ZodString) =>
  z.record(slotSchema, value).refine((slots) => Object.keys(slots).length <= MAX_SLOTS, 'has too many slots');

export const createCardSchema = z.object({
  guid: guidSchema,
  cn_uuid: uuidSchema,
  pin: textSchema(64).min(1),
  model: textSchema(256).optional(),
  // Triton's kbmd sends a number.
  serial: z.union([textSchema(64).min(1), z.int().min(0).transform(String)]).optional(),
  pubkeys: bySlot(textSchema(2048)).describe('OpenSSH public keys by slot. 9a, 9d and 9e are required.'),
  attestation: bySlot(textSchema(8192)).optional().describe('PEM certificates by slot, and the one in f9.'),
  recovery_configuration: uuidSchema.optional(),
});
export type CreateCardRequest = z.input<typeof createCardSchema>;
export type NewCard = z.output<typeof createCardSchema>;

/** Only `cn_uuid` can change. Any other field that is given must be as stored. */
export const updateCardSchema = createCardSchema
  .omit({ recovery_configuration: true })
  .partial()
  .required({ cn_uuid: true });
export type UpdateCardRequest = z.input<typeof updateCardSchema>;
export type CardUpdate = z.output<typeof updateCardSchema>;

export const deleteCardSchema = z.object({ comment: textSchema(1024).optional() });

export const replacementCheckSchema = z.object({
  in_touch: z.boolean().describe('Whether a poll that the card signed is open on any server.'),
});

export const cardSchema = z.object({
  guid: z.string(),
  cn_uuid: z.string(),
  model: z.string().optional(),
  serial: z.string().optional(),
  pubkeys: z.object({ '9a': z.string(), '9d': z.string(), '9e': z.string() }).catchall(z.string()),
  attested: z.boolean().describe('Whether a trusted CA vouched for the keys when the card was registered.'),
  created: z.string(),
});
export type Card = z.output<typeof cardSchema>;

export const cardWithTokensSchema = cardSchema.extend({ recovery_tokens: z.array(recoveryTokenSchema) });
export type CardWithTokens = z.output<typeof cardWithTokensSchema>;

export const cardWithPinSchema = cardSchema.extend({
  pin: z.string(),
  request: z.string().optional().describe('The approved request that this release has fulfilled.'),
  attestation: z.record(z.string(), z.string()).optional(),
});
export type CardWithPin = z.output<typeof cardWithPinSchema>;

/** Repeated, separated by commas, or as a JSON array, which is how CNAPI takes them. */
const several = (item: z.ZodString) =>
  z
    .union([z.string(), z.array(z.string())])
    .transform((values) => [values].flat().flatMap((value) => value.match(/[^\s,[\]"]+/g) ?? []))
    .pipe(z.array(item).max(MAX_FILTER_VALUES))
    .optional();

export const listCardsSchema = pageQuerySchema.extend({
  guid: several(guidSchema),
  cn_uuid: several(uuidSchema),
  uuids: several(uuidSchema).describe('Another name for cn_uuid.'),
  serial: textSchema(64).optional(),
});
export type ListCardsQuery = z.output<typeof listCardsSchema>;

export const historyEntrySchema = cardWithTokensSchema.extend({
  active_range: z.string().describe('[created, deleted], both included.'),
  deleted: z.string(),
  comment: z.string(),
  replaced_by: z.string().optional(),
});
export type HistoryEntry = z.output<typeof historyEntrySchema>;

export const listHistorySchema = pageQuerySchema.extend({
  guid: guidSchema.optional(),
  cn_uuid: uuidSchema.optional(),
});
export type ListHistoryQuery = z.output<typeof listHistorySchema>;

export const restoreCardSchema = z.object({
  timestamp: timeSchema
    .optional()
    .describe('A time in the active range. Needed if there are several entries.'),
  cn_uuid: uuidSchema.optional().describe('Restore the card to this node instead of its own.'),
  force: flagSchema.default(false).describe('Move a live card with the same GUID or node to the history.'),
});
export type RestoreCardRequest = z.output<typeof restoreCardSchema>;
