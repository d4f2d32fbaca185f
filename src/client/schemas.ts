// All that needs zod, behind one import(), so that fetching a PIN never loads it.
export { auditRecordSchema, auditVerdictSchema } from '../protocol/schemas/audit.js';
export { cardSchema, cardWithTokensSchema, historyEntrySchema } from '../protocol/schemas/cards.js';
export { healthSchema, NEXT_CURSOR_HEADER } from '../protocol/schemas/common.js';
export { configurationDetailSchema, configurationSchema } from '../protocol/schemas/configurations.js';
export {
  issuedOperatorTokenSchema,
  operatorSchema,
  operatorTokenSchema,
  totpOfferSchema,
} from '../protocol/schemas/operators.js';
export { nodeCertificateSchema, vouchSchema } from '../protocol/schemas/node-certificates.js';
export { issuedTokenSchema, recoveryTokenSchema } from '../protocol/schemas/recovery-tokens.js';
export { cardPolicySchema, releaseRequestSchema } from '../protocol/schemas/release.js';
export { serialRangeSchema } from '../protocol/schemas/serials.js';
export { desiredStateSchema } from '../protocol/schemas/desired-state.js';
export { watchEventSchema } from '../protocol/schemas/transitions.js';
