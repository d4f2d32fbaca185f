import type { ZodType } from 'zod';
import { KbmError } from '../common/errors.js';
import type { AuditRecord, AuditVerdict } from '../protocol/schemas/audit.js';
import type {
  Card,
  CardWithTokens,
  CreateCardRequest,
  HistoryEntry,
  RestoreCardRequest,
  UpdateCardRequest,
} from '../protocol/schemas/cards.js';
import type { Health } from '../protocol/schemas/common.js';
import type {
  AddConfigurationRequest,
  Configuration,
  ConfigurationActionRequest,
  ConfigurationDetail,
} from '../protocol/schemas/configurations.js';
import type {
  CreateTokenRequest,
  IssuedToken,
  RecoveryToken,
  UpdateTokenRequest,
} from '../protocol/schemas/recovery-tokens.js';
import type { AddSerialRangeRequest, SerialRange } from '../protocol/schemas/serials.js';
import { ApiError } from './errors.js';
import { type Call, type CallOptions, type ClientOptions, Failover } from './failover.js';
import { type CardPin, MAX_LONG_REPLY_BYTES, readBody, readJson, readPin } from './replies.js';
import {
  cardPath,
  checkedGuid,
  checkedUuid,
  configurationPath,
  type Query,
  tokenPath,
  tokensPath,
  withQuery,
} from './targets.js';

export type { CallOptions, ClientOptions };

type Schemas = typeof import('./schemas.js');
type PickSchema<T> = (schemas: Schemas) => ZodType<T>;
type Request = Omit<Call<never>, 'read' | 'whenGone'>;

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
  readonly #servers: Failover;

  constructor(options: ClientOptions) {
    this.#servers = new Failover(options);
  }

  health(options?: CallOptions): Promise<Health> {
    return this.#json({ method: 'GET', target: '/health', public: true }, (s) => s.healthSchema, options);
  }

  /** Registers a card, or finds it registered. `recovery_tokens[0]` is the token to seal. */
  async createCard(
    body: CreateCardRequest,
    options?: CallOptions,
  ): Promise<{ card: CardWithTokens; created: boolean }> {
    const request = { method: 'POST', target: '/pivtokens', body } as const;
    const { value, created } = await this.#send(request, (s) => s.cardWithTokensSchema, options);
    return { card: value, created };
  }

  /** The card with the token to seal first, which is a new one if the last is due for renewal. */
  async renewCard(guid: string, options?: CallOptions): Promise<CardWithTokens> {
    return this.#json(
      { method: 'POST', target: cardPath(guid), body: {} },
      (s) => s.cardWithTokensSchema,
      options,
    );
  }

  async getCard(guid: string, options?: CallOptions): Promise<Card | undefined> {
    return this.#find({ target: cardPath(guid), public: true }, (s) => s.cardSchema, options);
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
      yield* this.#pages(
        { target: '/pivtokens', public: true },
        query,
        (s) => s.cardWithTokensSchema,
        options,
      );
    }
  }

  async getPin(guid: string, options?: CallOptions): Promise<CardPin> {
    const target = `${cardPath(guid)}/pin`;
    return this.#servers.call(
      { method: 'GET', target, read: (reply) => readPin(reply, checkedGuid(guid)) },
      options,
    );
  }

  /** Moves a card to another node. */
  async updateCard(guid: string, body: UpdateCardRequest, options?: CallOptions): Promise<Card> {
    return this.#json({ method: 'PUT', target: cardPath(guid), body }, (s) => s.cardSchema, options);
  }

  /** Sign it with `hmacSigner` and a recovery token of the old card. */
  async replaceCard(
    oldGuid: string,
    body: CreateCardRequest,
    options?: CallOptions,
  ): Promise<CardWithTokens> {
    const target = `${cardPath(oldGuid)}/replace`;
    return this.#json({ method: 'POST', target, body }, (s) => s.cardWithTokensSchema, options);
  }

  /** Moves a card to the history, with the comment if there is one. */
  async deleteCard(guid: string, options?: CallOptions & { comment?: string | undefined }): Promise<void> {
    return this.#delete(withQuery(cardPath(guid), { comment: options?.comment }), options);
  }

  async *listHistory(
    { guid, cnUuid }: { guid?: string | undefined; cnUuid?: string | undefined } = {},
    options?: CallOptions,
  ): AsyncGenerator<HistoryEntry> {
    const query = { guid, cn_uuid: cnUuid };
    yield* this.#pages({ target: '/pivtoken-history' }, query, (s) => s.historyEntrySchema, options);
  }

  async restoreCard(
    guid: string,
    body: Partial<RestoreCardRequest> = {},
    options?: CallOptions,
  ): Promise<CardWithTokens> {
    const target = `${cardPath(guid)}/restore`;
    return this.#json({ method: 'POST', target, body, once: true }, (s) => s.cardWithTokensSchema, options);
  }

  /** Oldest first. Only the card itself is given the secrets. */
  async listRecoveryTokens(guid: string, options?: CallOptions): Promise<RecoveryToken[]> {
    return collect(this.#pages({ target: tokensPath(guid) }, {}, (s) => s.recoveryTokenSchema, options));
  }

  async createRecoveryToken(
    guid: string,
    body: CreateTokenRequest = {},
    options?: CallOptions,
  ): Promise<IssuedToken> {
    return this.#json(
      { method: 'POST', target: tokensPath(guid), body, once: true },
      (s) => s.issuedTokenSchema,
      options,
    );
  }

  async getRecoveryToken(
    guid: string,
    uuid: string,
    options?: CallOptions,
  ): Promise<RecoveryToken | undefined> {
    return this.#find({ target: tokenPath(guid, uuid) }, (s) => s.recoveryTokenSchema, options);
  }

  async updateRecoveryToken(
    guid: string,
    uuid: string,
    body: UpdateTokenRequest,
    options?: CallOptions,
  ): Promise<RecoveryToken> {
    return this.#json(
      { method: 'PUT', target: tokenPath(guid, uuid), body },
      (s) => s.recoveryTokenSchema,
      options,
    );
  }

  async deleteRecoveryToken(guid: string, uuid: string, options?: CallOptions): Promise<void> {
    return this.#delete(tokenPath(guid, uuid), options);
  }

  async addConfiguration(
    body: AddConfigurationRequest,
    options?: CallOptions,
  ): Promise<{ configuration: Configuration; created: boolean }> {
    const request = { method: 'POST', target: '/recovery_configs', body } as const;
    const { value, created } = await this.#send(request, (s) => s.configurationSchema, options);
    return { configuration: value, created };
  }

  listConfigurations(options?: CallOptions): Promise<Configuration[]> {
    return collect(
      this.#pages({ target: '/recovery_configs', public: true }, {}, (s) => s.configurationSchema, options),
    );
  }

  async getConfiguration(uuid: string, options?: CallOptions): Promise<ConfigurationDetail | undefined> {
    const request = { target: configurationPath(uuid), public: true, long: true };
    return this.#find(request, (s) => s.configurationDetailSchema, options);
  }

  /** The tokens of every card for one configuration, without their secrets. */
  async *listConfigurationTokens(uuid: string, options?: CallOptions): AsyncGenerator<RecoveryToken> {
    const target = `${configurationPath(uuid)}/recovery-tokens`;
    yield* this.#pages({ target, public: true }, {}, (s) => s.recoveryTokenSchema, options);
  }

  /** Stages, activates and so on. It returns once the transition has begun. */
  async changeConfiguration(
    uuid: string,
    body: ConfigurationActionRequest,
    options?: CallOptions,
  ): Promise<void> {
    const target = configurationPath(uuid);
    await this.#servers.call({ method: 'PUT', target, body, once: true, read: readBody }, options);
  }

  /** Expires the configurations whose tokens have all expired, and returns them. */
  expireUnusedConfigurations(options?: CallOptions): Promise<Configuration[]> {
    const request = { method: 'PUT', target: '/recovery_configs', body: {}, once: true } as const;
    return this.#json(request, (s) => s.configurationSchema.array(), options);
  }

  async deleteConfiguration(uuid: string, options?: CallOptions): Promise<void> {
    return this.#delete(configurationPath(uuid), options);
  }

  async addSerialRange(
    body: AddSerialRangeRequest,
    options?: CallOptions,
  ): Promise<{ range: SerialRange; created: boolean }> {
    const request = { method: 'POST', target: '/pivtoken-serials', body } as const;
    const { value, created } = await this.#send(request, (s) => s.serialRangeSchema, options);
    return { range: value, created };
  }

  listSerialRanges(options?: CallOptions): Promise<SerialRange[]> {
    return collect(this.#pages({ target: '/pivtoken-serials' }, {}, (s) => s.serialRangeSchema, options));
  }

  async deleteSerialRange(uuid: string, options?: CallOptions): Promise<void> {
    return this.#delete(`/pivtoken-serials/${checkedUuid(uuid)}`, options);
  }

  listAuditRecords(filter: AuditFilter = {}, options?: CallOptions): AsyncGenerator<AuditRecord> {
    return this.#pages({ target: '/audit' }, { ...filter }, (s) => s.auditRecordSchema, options);
  }

  /** With the `anchor` of an earlier verdict, this also finds a trail that was rolled back. */
  verifyAudit(
    { anchor }: { anchor?: string | undefined } = {},
    options?: CallOptions,
  ): Promise<AuditVerdict> {
    const target = withQuery('/audit/verify', { anchor });
    return this.#json(
      { method: 'GET', target, patience: AUDIT_PATIENCE_MILLISECONDS },
      (s) => s.auditVerdictSchema,
      options,
    );
  }

  async #send<T>(request: Request, pick: PickSchema<T>, options: CallOptions | undefined) {
    const schema = pick(await import('./schemas.js'));
    const limit = request.long ? MAX_LONG_REPLY_BYTES : undefined;
    return this.#servers.call(
      {
        ...request,
        read: async (reply) => ({
          value: await readJson(reply, schema, limit),
          created: reply.status === 201,
          headers: reply.headers,
        }),
      },
      options,
    );
  }

  async #json<T>(request: Request, pick: PickSchema<T>, options: CallOptions | undefined): Promise<T> {
    return (await this.#send(request, pick, options)).value;
  }

  async #find<T>(request: Omit<Request, 'method'>, pick: PickSchema<T>, options: CallOptions | undefined) {
    try {
      return await this.#json({ ...request, method: 'GET' }, pick, options);
    } catch (error) {
      if (error instanceof ApiError && error.status === 404) return undefined;
      throw error;
    }
  }

  async #delete(target: string, options: CallOptions | undefined): Promise<void> {
    await this.#servers.call(
      { method: 'DELETE', target, read: readBody, whenGone: () => Buffer.of() },
      options,
    );
  }

  async *#pages<T>(
    request: Omit<Request, 'method'>,
    query: Query,
    pick: PickSchema<T>,
    options: CallOptions | undefined,
  ): AsyncGenerator<T> {
    const { NEXT_CURSOR_HEADER } = await import('./schemas.js');
    const seen = new Set<string>();
    let cursor: string | undefined;
    do {
      const target = withQuery(request.target, { ...query, cursor });
      const page = await this.#send(
        { ...request, method: 'GET', target, long: true },
        (s) => pick(s).array(),
        options,
      );
      cursor = page.headers[NEXT_CURSOR_HEADER]?.toString();
      if (cursor && seen.has(cursor))
        throw new KbmError('BadReply', `the pages of ${request.target} go round in a circle`);
      if (cursor) seen.add(cursor);
      yield* page.value;
    } while (cursor);
  }
}
