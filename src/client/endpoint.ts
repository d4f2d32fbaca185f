import type { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { Agent as PlainAgent, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import type { Readable } from 'node:stream';
import { got } from 'got';
import type { Clock } from '../common/clock.js';
import { hasCode, KbmError } from '../common/errors.js';
import { VERSION } from '../common/package.js';
import { printable } from '../common/text.js';
import { AttemptFailure, CLOSED } from './errors.js';
import { type AbortableRequest, VerifiedAgent } from './verified-agent.js';

/** Idle sockets are unreferenced, so they keep no process alive. TCP keep-alive finds a host that died mid-poll. */
const POOLING = { keepAlive: true, keepAliveMsecs: 15_000, timeout: 30_000 };
/** A server that answered this recently is taken to be up. */
const FRESH_MILLISECONDS = 1000;
/** Smaller differences are the Date header's rounding and the network's delay. */
const SKEW_MILLISECONDS = 30_000;

const HEADERS = { accept: 'application/json', 'accept-version': '~1', 'user-agent': `kbm/${VERSION}` };

const REASONS: Record<string, string> = {
  ECONNREFUSED: 'connection refused',
  ECONNRESET: CLOSED,
  EPIPE: CLOSED,
  ETIMEDOUT: 'the connection timed out',
  ENOTFOUND: 'no such host',
  EAI_AGAIN: 'the name could not be looked up',
  EHOSTUNREACH: 'no route to the host',
  ENETUNREACH: 'the network is unreachable',
  ERR_SSL_WRONG_VERSION_NUMBER: 'it does not speak TLS',
};

export type Method = 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

export interface Exchange {
  method: Method;
  target: string;
  headers?: Record<string, string> | undefined;
  body?: string | undefined;
  /** Milliseconds for the whole reply, or with `long` for each piece of it. */
  timeout: number;
  long?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

export interface Reply {
  status: number;
  headers: IncomingHttpHeaders;
  /** Start reading it at once: the connection is released when the loop ends. Throws AttemptFailure. */
  body: AsyncIterable<Buffer>;
  /** When the first certificate in the server's chain ends. Undefined without TLS. */
  trustedUntil?: number | undefined;
}

/** A bare host means https. The text is quoted only when it cannot hold a password. */
export function parseOrigin(text: string): string {
  const whole = text.includes('://') ? text.trim() : `https://${text.trim()}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  const name = text.includes('@') ? 'a URL with a user name' : `"${printable(text.slice(0, 200))}"`;
  throw new KbmError('BadUrl', `${name} is not the address of a KBMAPI server`, {
    hint: 'Give https://HOST:PORT, with no path. kbmapi listens on 8443 by default.',
  });
}

function toFailure(error: unknown): AttemptFailure {
  if (error instanceof AttemptFailure) return error;
  if (error instanceof Error && error.cause instanceof AttemptFailure) return error.cause;
  const known = Object.entries(REASONS).find(([code]) => hasCode(error, code))?.[1];
  const code = error instanceof Error && 'code' in error ? String(error.code) : 'unknown';
  if (code.startsWith('HPE_')) return new AttemptFailure('BadReply', 'it does not speak HTTP');
  return new AttemptFailure('ServerUnreachable', known ?? `the connection failed (${code})`);
}

/** One server: its connections, whether it is up, and its time. */
export class Endpoint {
  readonly url: string;
  readonly #clock: Clock;
  readonly #agent: { http: PlainAgent; https: VerifiedAgent };
  #answeredAt = -Infinity;
  // Not shared between servers: after the clock is stepped it is wrong, and must not date a signature sent in clear.
  #offset = 0;

  constructor(url: string, ca: readonly X509Certificate[] | undefined, clock: Clock) {
    this.url = parseOrigin(url);
    this.#clock = clock;
    this.#agent = { http: new PlainAgent(POOLING), https: new VerifiedAgent(POOLING, ca, clock) };
  }

  /** The time to sign with: ours, unless this server was verified and disagrees. */
  now(): number {
    return this.#clock.now() + this.#offset;
  }

  get answeredRecently(): boolean {
    return Math.abs(this.#clock.now() - this.#answeredAt) < FRESH_MILLISECONDS;
  }

  forgetAnswer(): void {
    this.#answeredAt = -Infinity;
  }

  /** One request, with no retry and no redirect. Throws AttemptFailure, or the reason of an aborted signal. */
  async send({ timeout, long, signal, ...request }: Exchange): Promise<Reply> {
    signal?.throwIfAborted();
    const stop = new AbortController();
    const abort = () => stop.abort();
    const deadline = setTimeout(abort, timeout);
    signal?.addEventListener('abort', abort);
    const release = () => {
      clearTimeout(deadline);
      signal?.removeEventListener('abort', abort);
    };
    const fail = (error: unknown): never => {
      release();
      signal?.throwIfAborted();
      if (!stop.signal.aborted) throw toFailure(error);
      throw new AttemptFailure('ServerUnreachable', `no answer in ${timeout / 1000} s`);
    };
    const { response, stream } = await this.#open(request, stop.signal).catch(fail);
    this.#heard(response);
    const trustedUntil = this.#agent.https.trustedUntil(response.socket);

    async function* body(): AsyncGenerator<Buffer> {
      try {
        for await (const chunk of stream as AsyncIterable<Buffer>) {
          yield chunk;
          if (long) deadline.refresh();
        }
      } catch (error) {
        fail(error);
      } finally {
        release();
        stream.destroy();
      }
    }
    return { status: response.statusCode ?? 0, headers: response.headers, body: body(), trustedUntil };
  }

  async #open(
    { method, target, headers, body }: Omit<Exchange, 'timeout'>,
    signal: AbortSignal,
  ): Promise<{ response: IncomingMessage; stream: Readable }> {
    const stream = got.stream(this.url + target, {
      method,
      body,
      headers: {
        ...HEADERS,
        'content-type': body === undefined ? undefined : 'application/json',
        ...headers,
      },
      agent: this.#agent,
      // With nothing returned, got makes the request itself, from these options.
      request(_url, options) {
        (options as AbortableRequest).abortConnecting = signal;
        return undefined;
      },
      signal,
      decompress: false,
      followRedirect: false,
      throwHttpErrors: false,
    });
    // got leaves the request open for writing where the method could have a body.
    if (body === undefined) stream.end();
    // Whoever reads the body sees its error. One that comes between readers must not end the process.
    stream.on('error', () => undefined);
    const [response] = (await once(stream, 'response')) as [IncomingMessage];
    return { response, stream };
  }

  #heard({ headers, socket }: IncomingMessage): void {
    this.#answeredAt = this.#clock.now();
    if (this.#agent.https.vouchesFor(socket, Date.parse(headers.date ?? ''))) {
      this.#offset = skewOf(headers, this.#clock.now());
    }
  }
}

/** How far the time in a reply is from `ours`, in milliseconds. Zero if the two agree well enough. */
export function skewOf(headers: IncomingHttpHeaders, ours: number): number {
  const skew = Date.parse(headers.date ?? '') - ours;
  return Math.abs(skew) > SKEW_MILLISECONDS ? skew : 0;
}
