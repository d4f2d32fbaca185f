import type { z } from 'zod';
import type { Role } from '../../protocol/roles.js';
import { NEXT_CURSOR_HEADER } from '../../protocol/schemas/common.js';
import type { Caller } from '../domain/callers/caller.js';
import type { Change } from '../domain/ledger/change.js';
import type { Services } from '../services.js';
import type { Page } from '../store/paging.js';
import type { Db } from '../store/tables.js';

export type Credential =
  | 'public'
  /** The 9e key of the card in the path. */
  | 'card'
  /** The 9e key in the body, which must be a `NewCard`. */
  | 'new-card'
  /** An unexpired recovery token of the card in the path. */
  | 'token'
  /** An operator's key or token, with at least the route's `role`. */
  | 'operator'
  /** No signature at all, from an address in `trustedNetworks`. */
  | 'trusted-network'
  /** No signature at all, from an address in `reportingNetworks`. */
  | 'reporting-network';

export interface Call<Input> {
  services: Services;
  caller: Caller;
  /** From the path, normalised. Empty where the path has none. */
  guid: string;
  uuid: string;
  /** An operator's. */
  name: string;
  /** The query and the body together, after `request` has checked them. */
  input: Input;
  /** `ledger.change` for this caller. */
  change: <T>(work: (change: Change) => Promise<T>) => Promise<T>;
  /** For a handler that waits. It aborts when the client leaves or the server stops. */
  signal: () => AbortSignal;
  /** Whether a reply would reach nobody. Ask it before using up anything that the client would need again. */
  hasLeft: () => boolean;
  /** For what a public route does after its handler has returned, such as each read of a stream. */
  inTurn: <T>(work: () => Promise<T>) => Promise<T>;
}

export interface Reply {
  /** By default 200. */
  status?: number;
  headers?: Record<string, string>;
  /** Sent as JSON. */
  body?: unknown;
  /** In place of `body`, when it is JSON already. */
  json?: string;
  /** Sent as it is, in place of `body`. */
  text?: string;
  /** Each item is sent as one line of JSON as soon as it comes, in place of `body`. */
  lines?: AsyncIterable<unknown>;
}

export interface Route<Input = unknown> {
  /** For the OpenAPI document, logs, metrics and the audit trail. */
  name: string;
  summary: string;
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  /** With `:guid`, `:uuid` and `:name` for parameters. */
  paths: string[];
  /** Any one of these will do. */
  credentials: Credential[];
  /** The least that an operator needs. By default a viewer may GET, and all else takes an admin. */
  role?: Role;
  /** An enrolled operator must give a code. Where that depends on the request, call `requireSecondFactor`. */
  secondFactor?: true;
  /** It hands out or takes away operators' access, so it takes no token and no loose signature. */
  managesOperators?: true;
  /** It is public, and shows more to an operator. Any other signature counts as none. */
  recognisesOperators?: true;
  /** It takes `card`, and operators may also ask it about a card that has been removed. */
  outlivesCard?: true;
  /** For a route that takes `card` and has no GUID in its path: whose key to check. These clues are unproven. */
  cardOf?(db: Db, clues: { uuid: string; keyId: string; pivtoken?: string }): Promise<string | undefined>;
  request?: z.ZodType<Input>;
  /** By status, for the OpenAPI document. */
  replies: Record<number, z.ZodType | 'text' | 'empty'>;
  /** The handler calls `ledger.admit` itself, which saves a commit. Otherwise that is done before it runs. */
  admitsItself?: true;
  /** The signature must cover the target and the body, even without `strictSignatures`. */
  strictSignature?: true;
  /**
   * Public routes take turns in one lane, behind PINs. `none` is for one that costs no more than refusing it would.
   * `metrics` is a second lane, which moves while the first is flooded or waits for the database.
   * `one-card` is a third, which never rests, for a read that a boot may need.
   */
  lane?: 'none' | 'metrics' | 'one-card';
  /** Monitors call it every few seconds, so its successes are logged only at the debug level. */
  quiet?: true;
  handle(call: Call<Input>): Promise<Reply>;
}

export const defineRoute = <Input = undefined>(route: Route<Input>): Route => route;

export function pageReply({ items, cursor }: Page<unknown>): Reply {
  return { body: items, headers: cursor === undefined ? {} : { [NEXT_CURSOR_HEADER]: cursor } };
}
