import { randomBytes, X509Certificate } from 'node:crypto';
import { backOff } from '../common/back-off.js';
import type { Random } from '../common/bytes.js';
import { type Clock, systemClock } from '../common/clock.js';
import { KbmError } from '../common/errors.js';
import { parsePem } from '../common/crypto/pem.js';
import { type Signer, signRequest } from '../protocol/signature.js';
import { checkedCode } from '../protocol/totp.js';
import { Endpoint, type Method, type Reply, skewOf } from './endpoint.js';
import { ApiError, AttemptFailure, allFailed } from './errors.js';
import { badReply, readBody, readRefusal } from './replies.js';

const PAUSES = { first: 250, longest: 8000 };

type Authority = string | Uint8Array | X509Certificate;

export interface ClientOptions {
  /** Servers that share one database, in order of preference. */
  urls: readonly string[];
  /** The only CAs to trust, as PEM or certificates. Without it, Node's own list is trusted. */
  ca?: Authority | readonly Authority[] | undefined;
  /** Signs every request that needs a credential and is given no other. */
  signer?: Signer | undefined;
  /** Gives a code from the operator's authenticator. It is called only when the server asks for one. */
  secondFactor?: (() => Promise<string> | string) | undefined;
  /** Milliseconds for a server to connect and answer a ping. 3,000 by default. */
  connectTimeout?: number | undefined;
  /** Milliseconds for a server that is up to answer a request. 10,000 by default. */
  requestTimeout?: number | undefined;
  /** How many more times to go through all the URLs. 2 by default. */
  retries?: number | undefined;
  clock?: Clock | undefined;
  random?: Random | undefined;
}

export interface CallOptions {
  /** In place of the client's. Public routes are never signed. */
  signer?: Signer | undefined;
  /** In place of the client's. */
  secondFactor?: ClientOptions['secondFactor'];
  /** Ends the call with the signal's reason. */
  signal?: AbortSignal | undefined;
}

export interface Call<T> {
  method: Method;
  /** The path and query, already encoded. */
  target: string;
  body?: object | undefined;
  /** Needs no credential. */
  public?: boolean;
  /** Doing it twice differs from doing it once, so it is not sent again once it may have arrived. */
  once?: boolean;
  /** Milliseconds that the server may take on top of the usual. */
  patience?: number;
  /** The reply may be long: the timeout is for each piece of it. */
  long?: boolean;
  /** Reads a successful reply. */
  read(reply: Reply): Promise<T> | T;
  /** The result if the object is gone after an earlier attempt that may have removed it. */
  whenGone?: () => T;
}

/** What one call has met so far. */
interface Progress {
  failures: Map<string, AttemptFailure>;
  mayHaveArrived: boolean;
  code?: string;
}

function parseAuthority(authority: Authority): X509Certificate[] {
  if (authority instanceof X509Certificate) return [authority];
  return parsePem(authority)
    .filter(({ label }) => label === 'CERTIFICATE')
    .map(({ der }) => {
      try {
        return new X509Certificate(der);
      } catch (cause) {
        throw new KbmError('BadCertificate', 'the CA given holds a damaged certificate', { cause });
      }
    });
}

function toCertificates(ca: Authority | readonly Authority[]): X509Certificate[] {
  const certificates = [ca].flat().flatMap(parseAuthority);
  if (certificates.length === 0)
    throw new KbmError('BadCertificate', 'the CA given holds no PEM certificate');
  return certificates;
}

function skewHint(skew: number): string | undefined {
  if (skew === 0) return undefined;
  const difference = `${Math.round(Math.abs(skew) / 1000)} s ${skew > 0 ? 'behind' : 'ahead of'}`;
  return `This machine's clock is ${difference} the server's. Set it: the time is taken only from an https:// server with a valid certificate.`;
}

const isOverloaded = ({ status }: Reply) => status >= 500 || status === 429;

/** The server's refusal, or the failure that sends us to the next server. */
async function failureOf(reply: Reply, hint?: string): Promise<Error> {
  const refusal = await readRefusal(reply, hint);
  const status = `HTTP ${reply.status}`;
  // A limit that KBMAPI gives a reason for holds on every server, so trying the next is no use.
  if (reply.status === 429 && refusal?.reason) return refusal;
  if (isOverloaded(reply)) {
    // The id finds the cause in the server's log.
    const id = /^[\w-]{1,64}$/.exec(String(reply.headers['request-id'] ?? ''))?.[0];
    const details = [status, refusal?.message, id && `request ${id}`];
    return new AttemptFailure('ServerUnreachable', details.filter(Boolean).join(', '));
  }
  if (reply.status < 400) return badReply(`${status}, and redirects are not followed`);
  return refusal ?? badReply(`${status} without one of KBMAPI's errors`);
}

/** Carries each call to the first server that will take it, starting with the one that last did. */
export class Failover {
  readonly #options: ClientOptions;
  readonly #clock: Clock;
  readonly #random: Random;
  #endpoints: Endpoint[];

  constructor(options: ClientOptions) {
    this.#options = options;
    this.#clock = options.clock ?? systemClock;
    this.#random = options.random ?? randomBytes;
    const ca = options.ca === undefined ? undefined : toCertificates(options.ca);
    this.#endpoints = options.urls.map((url) => new Endpoint(url, ca, this.#clock));
    if (this.#endpoints.length === 0) throw new KbmError('BadUrl', 'no KBMAPI server was given');
  }

  async call<T>(call: Call<T>, options: CallOptions = {}): Promise<T> {
    const progress: Progress = { failures: new Map(), mayHaveArrived: false };
    const secondFactor = options.secondFactor ?? this.#options.secondFactor;
    try {
      return await this.#tryServers(call, options, progress);
    } catch (error) {
      if (!secondFactor || !(error instanceof ApiError) || error.reason !== 'CodeRequired') throw error;
    }
    const code = checkedCode(await secondFactor());
    return this.#tryServers(call, options, { failures: new Map(), mayHaveArrived: false, code });
  }

  async #tryServers<T>(call: Call<T>, options: CallOptions, progress: Progress): Promise<T> {
    const worthTrying = ({ url }: Endpoint) =>
      (progress.failures.get(url)?.kind ?? 'ServerUnreachable') === 'ServerUnreachable';
    for (let round = 0; round <= (this.#options.retries ?? 2); round++) {
      const endpoints = this.#endpoints.filter(worthTrying);
      if (round > 0 && endpoints.length > 0) await this.pause(round, options.signal);
      for (const endpoint of endpoints) {
        try {
          return await this.#attempt(endpoint, call, options, progress);
        } catch (error) {
          if (!(error instanceof AttemptFailure)) throw error;
          endpoint.forgetAnswer();
          this.#endpoints = [...this.#endpoints.filter((each) => each !== endpoint), endpoint];
          progress.failures.set(endpoint.url, error);
          if (call.once && progress.mayHaveArrived) throw allFailed(progress.failures, true);
        }
      }
    }
    throw allFailed(progress.failures, false);
  }

  /** Waits longer for each `round` from 1. */
  async pause(round: number, signal: AbortSignal | undefined): Promise<void> {
    try {
      await this.#clock.sleep(backOff(PAUSES, round - 1, this.#random), signal);
    } finally {
      signal?.throwIfAborted();
    }
  }

  /** An unsigned request first: a dead server then costs no card operation, and a live one tells us the time. */
  async #ping(endpoint: Endpoint, signal: AbortSignal | undefined): Promise<void> {
    const timeout = this.#options.connectTimeout ?? 3000;
    const reply = await endpoint.send({ method: 'GET', target: '/ping', timeout, signal });
    if (isOverloaded(reply)) throw await failureOf(reply);
    await readBody(reply);
  }

  async #attempt<T>(endpoint: Endpoint, call: Call<T>, options: CallOptions, progress: Progress): Promise<T> {
    const { signal } = options;
    const { method, target, long } = call;
    const signer = call.public ? undefined : (options.signer ?? this.#options.signer);
    const body = call.body && JSON.stringify(call.body);
    const timeout = (this.#options.requestTimeout ?? 10_000) + (call.patience ?? 0);
    const arrivedBefore = progress.mayHaveArrived;
    signal?.throwIfAborted();
    if (!endpoint.answeredRecently) await this.#ping(endpoint, signal);

    for (let mayCorrectTime = true; ; mayCorrectTime = false) {
      const now = endpoint.now();
      const headers =
        signer &&
        (await signRequest(signer, { method, target, body, code: progress.code, now, random: this.#random }));
      progress.mayHaveArrived = true;
      const reply = await endpoint.send({ method, target, headers, body, timeout, long, signal });
      if (reply.status < 300) return call.read(reply);
      if (reply.status === 429) progress.mayHaveArrived = arrivedBefore;

      const skew = signer && reply.status === 401 ? skewOf(reply.headers, now) : 0;
      const stillSkewed = skew && skewOf(reply.headers, endpoint.now());
      const failure = await failureOf(reply, skewHint(stillSkewed));
      if (skew && !stillSkewed && mayCorrectTime) continue;
      if (call.whenGone && arrivedBefore && failure instanceof ApiError && failure.status === 404)
        return call.whenGone();
      throw failure;
    }
  }
}
