import {
  type AuditRecord,
  auditRecordSchema,
  type AuditVerdict,
  auditVerdictSchema,
} from '../protocol/schemas/audit.js';
import {
  type Card,
  cardSchema,
  type CardWithTokens,
  cardWithTokensSchema,
  type CreateCardRequest,
  type HistoryEntry,
  historyEntrySchema,
  replacementCheckSchema,
  type RestoreCardRequest,
  type UpdateCardRequest,
} from '../protocol/schemas/cards.js';
import { type Health, healthSchema } from '../protocol/schemas/common.js';
import {
  type AddConfigurationRequest,
  type Configuration,
  type ConfigurationActionRequest,
  type ConfigurationDetail,
  configurationDetailSchema,
  configurationSchema,
  type WatchQuery,
} from '../protocol/schemas/configurations.js';
import {
  type DesiredState,
  type DesiredStateQuery,
  desiredStateSchema,
  type StateReport,
} from '../protocol/schemas/desired-state.js';
import { type NodeAhead, nodeAheadSchema } from '../protocol/schemas/nodes-ahead.js';
import {
  type CreateTokenRequest,
  type IssuedToken,
  issuedTokenSchema,
  type RecoveryToken,
  recoveryTokenSchema,
  type UpdateTokenRequest,
} from '../protocol/schemas/recovery-tokens.js';
import {
  type AddSerialRangeRequest,
  type SerialRange,
  serialRangeSchema,
} from '../protocol/schemas/serials.js';
import type { WatchEvent } from '../protocol/schemas/transitions.js';
import type { Reply } from './endpoint.js';
import { ApiError } from './errors.js';
import type { CallOptions, ClientOptions } from './failover.js';
import { JsonCalls } from './json-calls.js';
import { CertificateCalls } from './node-certificates.js';
import { ReleaseCalls } from './release.js';
import { OperatorCalls } from './operators.js';
import { type CardPin, readBody, readJson, readPin } from './replies.js';
import {
  cardPath,
  checkedGuid,
  checkedUuid,
  configurationPath,
  tokenPath,
  tokensPath,
  withQuery,
} from './targets.js';
import { transitionIdOf, type WatchOptions, watchTransition } from './watch.js';

export type { CallOptions, ClientOptions };

/** As many UUIDs as fit easily in a request line. */
const NODES_PER_REQUEST = 100;
/** Verifying reads every record. */
const AUDIT_PATIENCE_MILLISECONDS = 30 * 60_000;

export interface AuditFilter {
  actor?: string | undefined;
  action?: string | undefined;
  subject?: string | undefined;
  /** ISO 8601. */
  since?: string | undefined;
  until?: string | undefined;
  order?: 'oldest' | 'newest' | undefined;
}

/** `Array.fromAsync`, which Node 20 lacks. */
export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/**
 * KBMAPI's routes. A refusal is an `ApiError`. If no server gives a usable reply, the error is a `KbmError` with the
 * code ServerUnreachable, UntrustedServer or BadReply. Whatever a signer throws passes through.
 */
export class KbmapiClient {
  readonly operators: OperatorCalls;
  readonly #calls: JsonCalls;
  /** Release policies, and the requests that need approval. */
  readonly release: ReleaseCalls;
  /** Node certificates, and the vouches that they rest on. */
  readonly certificates: CertificateCalls;

  constructor(options: ClientOptions) {
    this.#calls = new JsonCalls(options);
    this.release = new ReleaseCalls(this.#calls);
    this.operators = new OperatorCalls(this.#calls);
    this.certificates = new CertificateCalls(this.#calls);
  }

  health(options?: CallOptions): Promise<Health> {
    return this.#calls.json({ method: 'GET', target: '/health', public: true }, healthSchema, options);
  }

  /** Registers a card, or finds it registered. `recovery_tokens[0]` is the token to seal. */
  async createCard(
    body: CreateCardRequest,
    options?: CallOptions,
  ): Promise<{ card: CardWithTokens; created: boolean }> {
    const request = { method: 'POST', target: '/pivtokens', body } as const;
    const { value, created } = await this.#calls.send(request, cardWithTokensSchema, options);
    return { card: value, created };
  }

  /** The card with the token to seal first, which is a new one if the last is due for renewal. */
  async renewCard(guid: string, options?: CallOptions): Promise<CardWithTokens> {
    return this.#calls.json(
      { method: 'POST', target: cardPath(guid), body: {} },
      cardWithTokensSchema,
      options,
    );
  }

  async getCard(guid: string, options?: CallOptions): Promise<Card | undefined> {
    return this.#calls.find({ target: cardPath(guid), public: true }, cardSchema, options);
  }

  /** Every card, or those on the nodes given. Pages are fetched as the loop reaches them. */
  async *listCards(
    {
      cnUuids,
      guid,
      serial,
    }: {
      cnUuids?: readonly string[] | undefined;
      guid?: string | undefined;
      serial?: string | undefined;
    } = {},
    options?: CallOptions,
  ): AsyncGenerator<CardWithTokens> {
    const nodes = cnUuids && [...new Set(cnUuids.map(checkedUuid))];
    for (let start = 0; start < (nodes?.length ?? 1); start += NODES_PER_REQUEST) {
      const cn_uuid = nodes?.slice(start, start + NODES_PER_REQUEST).join(',');
      const query = { cn_uuid, guid: guid === undefined ? undefined : checkedGuid(guid), serial };
      yield* this.#calls.pages({ target: '/pivtokens', public: true }, query, cardWithTokensSchema, options);
    }
  }

  async getPin(guid: string, options?: CallOptions): Promise<CardPin> {
    const target = `${cardPath(guid)}/pin`;
    return this.#calls.call(
      { method: 'GET', target, read: (reply) => readPin(reply, checkedGuid(guid)) },
      options,
    );
  }

  /** Moves a card to another node. */
  async updateCard(guid: string, body: UpdateCardRequest, options?: CallOptions): Promise<Card> {
    return this.#calls.json({ method: 'PUT', target: cardPath(guid), body }, cardSchema, options);
  }

  /** Sign it with `hmacSigner` and a recovery token of the old card. */
  async replaceCard(
    oldGuid: string,
    body: CreateCardRequest,
    options?: CallOptions,
  ): Promise<CardWithTokens> {
    const target = `${cardPath(oldGuid)}/replace`;
    return this.#calls.json({ method: 'POST', target, body }, cardWithTokensSchema, options);
  }

  /** Whether the card's kbmd is listening to a server. Signed like `replaceCard`. False if the server cannot tell. */
  async isCardInTouch(guid: string, options?: CallOptions): Promise<boolean> {
    const request = { method: 'GET', target: `${cardPath(guid)}/replace` } as const;
    try {
      return (await this.#calls.json(request, replacementCheckSchema, options)).in_touch;
    } catch (error) {
      if (error instanceof ApiError && [404, 405].includes(error.status)) return false;
      throw error;
    }
  }

  /** Moves a card to the history, with the comment if there is one. */
  async deleteCard(guid: string, options?: CallOptions & { comment?: string | undefined }): Promise<void> {
    return this.#calls.delete(withQuery(cardPath(guid), { comment: options?.comment }), options);
  }

  async *listHistory(
    { guid, cnUuid }: { guid?: string | undefined; cnUuid?: string | undefined } = {},
    options?: CallOptions,
  ): AsyncGenerator<HistoryEntry> {
    const query = { guid, cn_uuid: cnUuid };
    yield* this.#calls.pages({ target: '/pivtoken-history' }, query, historyEntrySchema, options);
  }

  async restoreCard(
    guid: string,
    body: Partial<RestoreCardRequest> = {},
    options?: CallOptions,
  ): Promise<CardWithTokens> {
    const target = `${cardPath(guid)}/restore`;
    return this.#calls.json({ method: 'POST', target, body, once: true }, cardWithTokensSchema, options);
  }

  /** Oldest first. Only the card itself is given the secrets. */
  async listRecoveryTokens(guid: string, options?: CallOptions): Promise<RecoveryToken[]> {
    return collect(this.#calls.pages({ target: tokensPath(guid) }, {}, recoveryTokenSchema, options));
  }

  async createRecoveryToken(
    guid: string,
    body: CreateTokenRequest = {},
    options?: CallOptions,
  ): Promise<IssuedToken> {
    return this.#calls.json(
      { method: 'POST', target: tokensPath(guid), body, once: true },
      issuedTokenSchema,
      options,
    );
  }

  async getRecoveryToken(
    guid: string,
    uuid: string,
    options?: CallOptions,
  ): Promise<RecoveryToken | undefined> {
    return this.#calls.find({ target: tokenPath(guid, uuid) }, recoveryTokenSchema, options);
  }

  async updateRecoveryToken(
    guid: string,
    uuid: string,
    body: UpdateTokenRequest,
    options?: CallOptions,
  ): Promise<RecoveryToken> {
    return this.#calls.json(
      { method: 'PUT', target: tokenPath(guid, uuid), body },
      recoveryTokenSchema,
      options,
    );
  }

  async deleteRecoveryToken(guid: string, uuid: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(tokenPath(guid, uuid), options);
  }

  /** What the card's node should have sealed. With `wait`, the server holds the reply until `version` is out of date. */
  async getDesiredState(
    guid: string,
    query: Partial<Omit<DesiredStateQuery, 'brief'>> = {},
    options?: CallOptions,
  ): Promise<DesiredState> {
    const target = withQuery(`${cardPath(guid)}/desired-state`, query);
    const patience = (query.wait ?? 0) * 1000;
    return this.#calls.json({ method: 'GET', target, patience }, desiredStateSchema, options);
  }

  /** Whether `version` is out of date, or becomes so within `wait` seconds. While it holds, no token is sent. */
  async hasNewDesiredState(
    guid: string,
    query: Partial<Omit<DesiredStateQuery, 'brief'>> & { version: string },
    options?: CallOptions,
  ): Promise<boolean> {
    const target = withQuery(`${cardPath(guid)}/desired-state`, { ...query, brief: true });
    const read = async (reply: Reply) =>
      reply.status === 204
        ? readBody(reply).then(() => false)
        : (await readJson(reply, desiredStateSchema)).version !== query.version;
    return this.#calls.call({ method: 'GET', target, patience: (query.wait ?? 0) * 1000, read }, options);
  }

  async reportState(guid: string, report: StateReport, options?: CallOptions): Promise<void> {
    await this.#calls.call(
      { method: 'PUT', target: `${cardPath(guid)}/state`, body: report, read: readBody },
      options,
    );
  }

  /** The nodes that are further on than the server's database, or may be since it was restored. */
  listNodesAhead(options?: CallOptions): AsyncGenerator<NodeAhead> {
    return this.#calls.pages({ target: '/nodes-ahead' }, {}, nodeAheadSchema, options);
  }

  /** Undefined if the card's node is not among them. */
  async getNodeAhead(guid: string, options?: CallOptions): Promise<NodeAhead | undefined> {
    return this.#calls.find({ target: `/nodes-ahead/${checkedGuid(guid)}` }, nodeAheadSchema, options);
  }

  async addConfiguration(
    body: AddConfigurationRequest,
    options?: CallOptions,
  ): Promise<{ configuration: Configuration; created: boolean; transitionId: number | undefined }> {
    const request = { method: 'POST', target: '/recovery_configs', body } as const;
    const { value, created, headers } = await this.#calls.send(request, configurationSchema, options);
    return { configuration: value, created, transitionId: transitionIdOf(headers) };
  }

  listConfigurations(options?: CallOptions): Promise<Configuration[]> {
    return collect(
      this.#calls.pages({ target: '/recovery_configs', public: true }, {}, configurationSchema, options),
    );
  }

  async getConfiguration(uuid: string, options?: CallOptions): Promise<ConfigurationDetail | undefined> {
    const request = { target: configurationPath(uuid), public: true, long: true };
    return this.#calls.find(request, configurationDetailSchema, options);
  }

  /** The tokens of every card for one configuration, without their secrets. */
  async *listConfigurationTokens(uuid: string, options?: CallOptions): AsyncGenerator<RecoveryToken> {
    const target = `${configurationPath(uuid)}/recovery-tokens`;
    yield* this.#calls.pages({ target, public: true }, {}, recoveryTokenSchema, options);
  }

  /** Stages, activates and so on. It returns once the transition has begun, with its id if the action has one. */
  async changeConfiguration(
    uuid: string,
    body: ConfigurationActionRequest,
    options?: CallOptions,
  ): Promise<{ transitionId: number | undefined }> {
    const read = async (reply: Reply) => {
      await readBody(reply);
      return { transitionId: transitionIdOf(reply.headers) };
    };
    return this.#calls.call(
      { method: 'PUT', target: configurationPath(uuid), body, once: true, read },
      options,
    );
  }

  /** The events of a transition, by default the latest, up to END. It reconnects if the stream is cut. */
  async *watchTransition(
    uuid: string,
    query: WatchQuery = {},
    options?: WatchOptions,
  ): AsyncGenerator<WatchEvent> {
    yield* watchTransition(this.#calls, configurationPath(uuid), query, options);
  }

  /** Expires the configurations whose tokens have all expired, and returns them. */
  expireUnusedConfigurations(options?: CallOptions): Promise<Configuration[]> {
    const request = { method: 'PUT', target: '/recovery_configs', body: {}, once: true } as const;
    return this.#calls.json(request, configurationSchema.array(), options);
  }

  async deleteConfiguration(uuid: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(configurationPath(uuid), options);
  }

  async addSerialRange(
    body: AddSerialRangeRequest,
    options?: CallOptions,
  ): Promise<{ range: SerialRange; created: boolean }> {
    const request = { method: 'POST', target: '/pivtoken-serials', body } as const;
    const { value, created } = await this.#calls.send(request, serialRangeSchema, options);
    return { range: value, created };
  }

  listSerialRanges(options?: CallOptions): Promise<SerialRange[]> {
    return collect(this.#calls.pages({ target: '/pivtoken-serials' }, {}, serialRangeSchema, options));
  }

  async deleteSerialRange(uuid: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(`/pivtoken-serials/${checkedUuid(uuid)}`, options);
  }

  listAuditRecords(filter: AuditFilter = {}, options?: CallOptions): AsyncGenerator<AuditRecord> {
    return this.#calls.pages({ target: '/audit' }, { ...filter }, auditRecordSchema, options);
  }

  /** With the `anchor` of an earlier verdict, this also finds a trail that was rolled back. */
  verifyAudit(
    { anchor }: { anchor?: string | undefined } = {},
    options?: CallOptions,
  ): Promise<AuditVerdict> {
    const target = withQuery('/audit/verify', { anchor });
    return this.#calls.json(
      { method: 'GET', target, patience: AUDIT_PATIENCE_MILLISECONDS },
      auditVerdictSchema,
      options,
    );
  }
}
