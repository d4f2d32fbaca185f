import { KbmError } from '../common/errors.js';

export interface ApiErrorFields {
  status: number;
  code: string;
  message: string;
  reason?: string | undefined;
  location?: string | undefined;
  hint?: string | undefined;
}

/** The server understood a request and refused it. `code` is the server's own. */
export class ApiError extends KbmError {
  readonly status: number;
  /** Tells apart refusals that share a code, such as NodeInUse and GuidInUse. */
  readonly reason: string | undefined;
  /** The reply's Location header. */
  readonly location: string | undefined;

  constructor({ status, code, message, reason, location, hint }: ApiErrorFields) {
    super(code, message, { hint });
    this.status = status;
    this.reason = reason;
    this.location = location;
  }
}

/** Why one server gave no usable reply. It never has a cause: got's errors hold the whole request. */
export class AttemptFailure extends Error {
  constructor(
    readonly kind: 'ServerUnreachable' | 'UntrustedServer' | 'BadReply',
    reason: string,
    /** In place of the usual one for its kind. */
    readonly hint?: string | undefined,
  ) {
    super(reason);
  }
}

/** Also how a TLS server answers plain HTTP. */
export const CLOSED = 'the connection was closed';

const SUMMARIES = {
  ServerUnreachable: ['cannot reach KBMAPI', 'Check that kbmapi is running and that --url is right.'],
  UntrustedServer: [
    'cannot trust KBMAPI',
    "Give --ca the CA that issued the server's certificate (ca.pem in its folder), and use a name in that certificate.",
  ],
  BadReply: ['cannot understand the reply', 'Check that --url names a KBMAPI server.'],
} as const;

/** For a URL that differs from a default server's. Nothing is ever tried but what was named. */
function likelyUrl(url: string, { message }: AttemptFailure): string | undefined {
  const { protocol, hostname, port } = new URL(url);
  const isPlain = protocol === 'http:';
  // A server that gave a status of its own was found.
  if (/^HTTP (5|429)/.test(message)) return undefined;
  if (!port)
    return `${url} means port ${isPlain ? 80 : 443}, and kbmapi listens on 8443 by default. Did you mean https://${hostname}:8443?`;
  if (isPlain && message === CLOSED)
    return `kbmapi speaks TLS by default. Did you mean https://${hostname}:${port}?`;
  return undefined;
}

/** One error for a request that every server failed, by URL. `unsettled` says that a change may have been made. */
export function allFailed(failures: ReadonlyMap<string, AttemptFailure>, unsettled: boolean): KbmError {
  const kinds = new Set([...failures.values()].map(({ kind }) => kind));
  // A server that is merely down may come back, so the whole is worth trying again.
  const code = kinds.has('ServerUnreachable')
    ? 'ServerUnreachable'
    : kinds.has('UntrustedServer')
      ? 'UntrustedServer'
      : 'BadReply';
  const reasons = [...failures].map(([url, { message }]) => `${url}: ${message}`);
  const hints = [...new Set([...failures.values()].map(({ kind, hint }) => hint ?? SUMMARIES[kind][1]))];
  hints.push(...[...failures].flatMap(([url, failure]) => likelyUrl(url, failure) ?? []));
  if (unsettled) hints.unshift('The request may have taken effect: check before you repeat it.');
  return new KbmError(code, `${SUMMARIES[code][0]} (${reasons.join('; ')})`, { hint: hints.join(' ') });
}
