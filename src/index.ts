// The package's public API. Every name here is a promise to all later releases.
export { type AuditFilter, type CallOptions, type ClientOptions, KbmapiClient } from './client/client.js';
export { ApiError } from './client/errors.js';
export type { CardPin } from './client/replies.js';
export type { WatchOptions } from './client/watch.js';
export {
  type Curve,
  EcPrivateKey,
  type EcPublicKey,
  ecPublicKey,
  type KeyAgreement,
} from './common/crypto/ec.js';
export { KbmError } from './common/errors.js';
export { armor, dearmor } from './ebox/armor.js';
export {
  type Ebox,
  type EboxConfig,
  type EboxPart,
  encodeEbox,
  openPart,
  parseEbox,
  type Recovered,
  recoverEbox,
  sealEbox,
  templateOf,
} from './ebox/ebox.js';
export {
  encodeTemplate,
  parseTemplate,
  type Template,
  type TemplateConfig,
  type TemplatePart,
} from './ebox/template.js';
export { operatorTokenSigner } from './protocol/operator-token.js';
export type { Role } from './protocol/roles.js';
export type { AuditRecord, AuditVerdict } from './protocol/schemas/audit.js';
export type {
  Card,
  CardWithTokens,
  CreateCardRequest,
  HistoryEntry,
  UpdateCardRequest,
} from './protocol/schemas/cards.js';
export type {
  AddConfigurationRequest,
  Configuration,
  ConfigurationActionRequest,
  ConfigurationDetail,
} from './protocol/schemas/configurations.js';
export type {
  CreateTokenRequest,
  IssuedToken,
  RecoveryToken,
  UpdateTokenRequest,
} from './protocol/schemas/recovery-tokens.js';
export type {
  CertificateRequest,
  NodeCertificate,
  Sighting,
  Vouch,
} from './protocol/schemas/node-certificates.js';
export type { DesiredState, StateReport } from './protocol/schemas/desired-state.js';
export type { NodeAhead } from './protocol/schemas/nodes-ahead.js';
export type { CardPolicy, Policy, ReleaseRequest } from './protocol/schemas/release.js';
export type {
  AddOperatorRequest,
  CreateOperatorTokenRequest,
  IssuedOperatorToken,
  Operator,
  OperatorToken,
  TotpOffer,
  UpdateOperatorRequest,
} from './protocol/schemas/operators.js';
export type { AddSerialRangeRequest, SerialRange } from './protocol/schemas/serials.js';
export type { Transition, TransitionNode, WatchEvent } from './protocol/schemas/transitions.js';
export { hmacSigner, keySigner, type Signer, signatureAlgorithm } from './protocol/signature.js';
