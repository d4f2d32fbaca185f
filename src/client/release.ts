import {
  type CardPolicy,
  cardPolicySchema,
  type Decision,
  type Policy,
  type ReleaseRequest,
  releaseRequestSchema,
  type RequestState,
} from '../protocol/schemas/release.js';
import type { CallOptions } from './failover.js';
import type { JsonCalls } from './json-calls.js';
import { cardPath, checkedGuid, checkedUuid, withQuery } from './targets.js';

export class ReleaseCalls {
  readonly #calls: JsonCalls;

  constructor(calls: JsonCalls) {
    this.#calls = calls;
  }

  /** The cards that have a policy of their own. */
  listPolicies(options?: CallOptions): AsyncGenerator<CardPolicy> {
    return this.#calls.pages({ target: '/pivtoken-policies' }, {}, cardPolicySchema, options);
  }

  async getPolicy(guid: string, options?: CallOptions): Promise<CardPolicy | undefined> {
    return this.#calls.find({ target: `${cardPath(guid)}/policy` }, cardPolicySchema, options);
  }

  async setPolicy(guid: string, policy: Policy | 'default', options?: CallOptions): Promise<CardPolicy> {
    const request = { method: 'PUT', target: `${cardPath(guid)}/policy`, body: { policy } } as const;
    return this.#calls.json(request, cardPolicySchema, options);
  }

  /** Oldest first. A card is given only its own. */
  async *listRequests(
    { state, guid }: { state?: RequestState | undefined; guid?: string | undefined } = {},
    options?: CallOptions,
  ): AsyncGenerator<ReleaseRequest> {
    const query = { state, pivtoken: guid === undefined ? undefined : checkedGuid(guid) };
    yield* this.#calls.pages({ target: '/requests' }, query, releaseRequestSchema, options);
  }

  /** With `wait`, the server holds the reply for up to that many seconds while the request is pending. */
  async getRequest(
    id: string,
    { wait }: { wait?: number | undefined } = {},
    options?: CallOptions,
  ): Promise<ReleaseRequest | undefined> {
    const target = withQuery(`/requests/${checkedUuid(id)}`, { wait });
    return this.#calls.find({ target, patience: (wait ?? 0) * 1000 }, releaseRequestSchema, options);
  }

  /** One call, and so one code, for them all. Those that had ended come back in the state that they ended in. */
  async decide(ids: readonly string[], state: Decision, options?: CallOptions): Promise<ReleaseRequest[]> {
    const body = { ids: ids.map(checkedUuid), state };
    const request = { method: 'PATCH', target: '/requests', body } as const;
    return this.#calls.json(request, releaseRequestSchema.array(), options);
  }
}
