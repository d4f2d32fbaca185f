import {
  type AddOperatorRequest,
  type CreateOperatorTokenRequest,
  type IssuedOperatorToken,
  issuedOperatorTokenSchema,
  type Operator,
  operatorSchema,
  type OperatorToken,
  operatorTokenSchema,
  type TotpOffer,
  totpOfferSchema,
  type UpdateOperatorRequest,
} from '../protocol/schemas/operators.js';
import { checkedCode } from '../protocol/totp.js';
import type { CallOptions } from './failover.js';
import type { JsonCalls } from './json-calls.js';
import { checkedUuid, operatorPath } from './targets.js';

/** The routes for operators, their authenticators and their tokens: `KbmapiClient.operators`. */
export class OperatorCalls {
  readonly #calls: JsonCalls;

  constructor(calls: JsonCalls) {
    this.#calls = calls;
  }

  list(options?: CallOptions): AsyncGenerator<Operator> {
    return this.#calls.pages({ target: '/operators' }, {}, operatorSchema, options);
  }

  /** The operator whose key or token signs. */
  self(options?: CallOptions): Promise<Operator> {
    return this.#calls.json({ method: 'GET', target: '/operator' }, operatorSchema, options);
  }

  add(body: AddOperatorRequest, options?: CallOptions): Promise<Operator> {
    const request = { method: 'POST', target: '/operators', body, once: true } as const;
    return this.#calls.json(request, operatorSchema, options);
  }

  async update(name: string, body: UpdateOperatorRequest, options?: CallOptions): Promise<Operator> {
    const request = { method: 'PUT', target: operatorPath(name), body, once: true } as const;
    return this.#calls.json(request, operatorSchema, options);
  }

  async remove(name: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(operatorPath(name), options);
  }

  /** The secret for a new authenticator, which has no effect until `confirmTotp`. */
  offerTotp(options?: CallOptions): Promise<TotpOffer> {
    const request = { method: 'POST', target: '/operator/totp', body: {} } as const;
    return this.#calls.json(request, totpOfferSchema, options);
  }

  async confirmTotp(code: string, options?: CallOptions): Promise<Operator> {
    const body = { code: checkedCode(code) };
    const request = { method: 'PUT', target: '/operator/totp', body, once: true } as const;
    return this.#calls.json(request, operatorSchema, options);
  }

  async removeTotp(name: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(`${operatorPath(name)}/totp`, options);
  }

  /** `token` is for `operatorTokenSigner`, and is never shown again. */
  createToken(body: CreateOperatorTokenRequest = {}, options?: CallOptions): Promise<IssuedOperatorToken> {
    const request = { method: 'POST', target: '/operator-tokens', body, once: true } as const;
    return this.#calls.json(request, issuedOperatorTokenSchema, options);
  }

  listTokens(options?: CallOptions): AsyncGenerator<OperatorToken> {
    return this.#calls.pages({ target: '/operator-tokens' }, {}, operatorTokenSchema, options);
  }

  async revokeToken(uuid: string, options?: CallOptions): Promise<void> {
    return this.#calls.delete(`/operator-tokens/${checkedUuid(uuid)}`, options);
  }
}
