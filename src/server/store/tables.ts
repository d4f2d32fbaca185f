// Columns hold only text and whole numbers, so both engines and the backup format treat them alike.
// Times are milliseconds since 1970, and booleans are 0 or 1. Lived times are on a scale of their own: see ClockRow.
import type { Kysely } from 'kysely';
import type { Role } from '../../protocol/roles.js';
import type { Policy, RequestState } from '../../protocol/schemas/release.js';
import type { Transition, TransitionName, TransitionNode } from '../../protocol/schemas/transitions.js';

/** The one row that every write locks first. */
export interface HeadRow {
  /** Of the last audit record. */
  sequence: number;
  /** What the next audit record chains from. */
  link: string;
  pruned_sequence: number;
  pruned_hash: string;
  pruned_proof: string;
  master_key_id: string;
  sealed_audit_key: string;
  /** When it was last restored. Signatures that were spent before then may have been forgotten. */
  restored?: number | null;
}

export interface AuditRow {
  sequence: number;
  time: number;
  actor: string;
  address: string | null;
  action: string;
  subject: string | null;
  request_id: string | null;
  /** JSON. */
  detail: string;
  hash: string;
}

/** A clock that a server has shown. Lived time is the latest `seen`, and passes only while a server runs. */
export interface ClockRow {
  /** What the clock reads, less lived time. */
  skew: number;
  /** The lived time at which a server last showed it. */
  seen: number;
  /** The lived time at which it was last trusted. The latest of these marks the one that is trusted now. */
  trusted?: number | null;
}

/** A stretch of lived time, from `since` to `lived`, at whose end the clock read `time`. */
export interface Span {
  since: number;
  lived: number;
  time: number;
}

/** The records after those of the span before, up to `sequence`, had been written by its end. */
export interface AuditSpanRow extends Span {
  sequence: number;
}

/** A row that is pruned some time after it has ended. */
interface Dated {
  /** When it ended, in lived time. It is set a little afterwards, and the row is kept until then. */
  dated?: number | null;
}

export interface SpentSignatureRow {
  /** Begins with the signed time, so that rows are added at one end of the index and pruned from the other. */
  id: string;
  /** Where a signature that cannot be single-use may be repeated from. */
  address: string | null;
}

export interface OperatorRow {
  name: string;
  role: Role;
  created: number;
}

export interface OperatorKeyRow {
  fingerprint: string;
  md5_fingerprint: string;
  operator: string;
  public_key: string;
  created: number;
}

export interface AuthenticatorRow {
  operator: string;
  /** Null, like `enrolled`, until a first right code. */
  sealed_secret: string | null;
  enrolled: number | null;
  /** The time step of the last code accepted. */
  used_step: number;
  /** A secret that has been shown, and takes the place of `sealed_secret` once a code proves that it was saved. */
  sealed_offer: string | null;
  offered: number | null;
  /** Wrong codes since the last right one. */
  failures: number;
  delayed_until: number;
}

export interface OperatorTokenRow {
  uuid: string;
  operator: string;
  /** The fingerprint of the key that asked for it. */
  made_with: string;
  /** The most it may have. Its owner's role may be lower by now. */
  role: Role;
  comment: string;
  sealed_secret: string;
  created: number;
  expires: number;
}

export interface ConfigurationRow {
  uuid: string;
  ordinal: number;
  triton_uuid: string;
  hash: string;
  /** One line of base64. */
  template: string;
  created: number;
  staged: number | null;
  activated: number | null;
  expired: number | null;
  /** The one that was active before it, to which deactivating returns. */
  previous?: string | null;
}

export interface CardRow {
  guid: string;
  cn_uuid: string;
  /** The 9e key as `formatSshKey` writes it. */
  auth_key: string;
  /** JSON, as it was submitted. */
  pubkeys: string;
  /** JSON, as it was submitted. */
  attestation: string | null;
  /** The trusted CA that vouched for the keys. */
  attested_by: string | null;
  model: string | null;
  serial: string | null;
  serial_attested: number;
  sealed_pin: string;
  created: number;
  desired_active: string;
  desired_staged: string | null;
  /** Counts up whenever the node is asked for something. A report of an earlier revision is stale. */
  revision?: number | null;
  /** Set once the node has shown that it follows its desired state, so that CNAPI need not reach it. */
  polls?: number | null;
  reported_error?: string | null;
  /** Null follows the server's default. */
  policy?: Policy | null;
  /** The fingerprint of `auth_key`. A card older than this column gets it with its first policy or request. */
  key_id?: string | null;
  /** Since when its node may have been further on than this database. */
  in_doubt?: number | null;
  /** While it is in doubt: what the node last said is on its volumes. Its tokens were barred when this was set. */
  claim?: string | null;
  /** Shortly after its latest poll would end, unless that ended early. */
  listening_until?: number | null;
}

export interface TokenRow extends Dated {
  card: string;
  uuid: string;
  /** Counts up within one card. `created` can be supplied, so it does not tell which token is newest. */
  ordinal: number;
  configuration: string;
  sealed_secret: string;
  /** The node was told to seal it, and may have done so without reporting. Only an activation expires it. */
  held: number;
  /** The node may have left it, so it is not handed out again. It authorises a replacement until it expires. */
  barred?: number | null;
  created: number;
  staged: number | null;
  activated: number | null;
  expired: number | null;
}

export interface HistoryRow extends Dated {
  ordinal: number;
  guid: string;
  cn_uuid: string;
  created: number;
  deleted: number;
  comment: string;
  replaced_by: string | null;
  /** The first token of the card that replaced this one, while that replacement may still be retried. */
  successor_token: string | null;
  /** JSON: the card and its tokens as a list shows them. */
  summary: string;
  /** Everything that a restore needs. */
  sealed_record: string;
}

export interface NodeCaRow {
  ordinal: number;
  /** PEM. */
  certificate: string;
  sealed_key: string;
}

/** A table of its own, so that a card's record in the history never carries a vouch back. */
export interface VouchRow {
  card: string;
  cn_uuid: string;
  /** Of the 9e key. */
  fingerprint: string;
  vouched_by: string;
  vouched: number;
  /** When an operator last let the card in, by vouching or by approving a release of its PIN. */
  approved: number;
  certified_until: number | null;
}

/** Kept until it has expired and no longer counts against the card's limit. */
export interface NodeCertificateRow {
  serial: string;
  card: string;
  /** As `formatSshKey` writes it. */
  public_key: string;
  issued: number;
  expires: number;
  /** 1 while its key stands for an operator's approval. */
  renewable: number;
}

export interface SerialRangeRow {
  uuid: string;
  ordinal: number;
  ca_dn: string;
  /** `ca_dn` in the form that is compared. */
  ca_key: string;
  first_serial: number;
  last_serial: number;
  allow: number;
  comment: string;
  created: number;
}

/** Its counts are kept in step with its nodes, so that no report has to count them. */
export interface TransitionRow extends Record<TransitionNode['state'], number> {
  ordinal: number;
  configuration: string;
  name: TransitionName;
  /** Set for a canary. */
  card: string | null;
  /** Null leaves each card's active configuration as it is. */
  goal_active: string | null;
  goal_staged: string | null;
  concurrency: number;
  forced: number;
  state: Transition['state'];
  /** A later transition has taken over its nodes. */
  superseded: number;
  created: number;
  /** When a node last did anything but fail again. */
  progressed: number;
  /** When a node last left its place. */
  freed?: number | null;
  ended: number | null;
  /** Counts the changes to its nodes. */
  sequence: number;
}

/** `joined` counts as waiting. Its card is new and was given the goal at once, so it needs no place. */
export type NodeState = TransitionNode['state'] | 'joined';

export interface NodeRow {
  card: string;
  transition: number;
  state: NodeState;
  /** The transition's, when this row last changed. */
  sequence: number;
  /** When it was given work that it has not finished. While this is set, it is told nothing without a place. */
  admitted: number | null;
  /** Set while it holds a place. */
  heard: number | null;
  /** Null during its first attempt. */
  error: string | null;
  /** JSON. Set while it holds a place for CNAPI. */
  task: string | null;
  /** Since when it has been left alone, if it is for CNAPI to reach. 0 if it should be reached at once. */
  undispatched: number | null;
  /** The transition was ordered before the card came into doubt. */
  stale?: number | null;
}

export interface LeaseRow {
  name: string;
  holder: string;
  expires: number;
}

export interface PolicyMarkRow {
  /** A key, an attested serial, a GUID or a node. */
  mark: string;
  /** The card that left it. */
  card: string;
  policy: Policy;
}

export interface RequestRow extends Dated {
  id: string;
  ordinal: number;
  card: string;
  cn_uuid: string;
  address: string | null;
  state: RequestState;
  created: number;
  /** When it lapses or ended. For a denied one, when its card may ask again. */
  expires: number;
  decided: number | null;
  decided_by: string | null;
  /** Since the last approval. */
  denials: number;
}

/** An event that the webhook has yet to take. */
export interface AnnouncementRow {
  id: string;
  ordinal: number;
  /** JSON, as it is sent. */
  body: string;
  created: number;
  due: number;
  attempts: number;
}

export interface Tables {
  migrations: { name: string };
  head: HeadRow;
  audit: AuditRow;
  audit_spans: AuditSpanRow;
  clocks: ClockRow;
  spent_signatures: SpentSignatureRow;
  operators: OperatorRow;
  operator_keys: OperatorKeyRow;
  authenticators: AuthenticatorRow;
  operator_tokens: OperatorTokenRow;
  configurations: ConfigurationRow;
  cards: CardRow;
  recovery_tokens: TokenRow;
  past_tokens: { card: string; prefixes: string };
  card_history: HistoryRow;
  node_cas: NodeCaRow;
  vouches: VouchRow;
  node_certificates: NodeCertificateRow;
  serial_ranges: SerialRangeRow;
  transitions: TransitionRow;
  transition_nodes: NodeRow;
  leases: LeaseRow;
  policy_marks: PolicyMarkRow;
  requests: RequestRow;
  announcements: AnnouncementRow;
}

/** A connection or a transaction. */
export type Db = Kysely<Tables>;
