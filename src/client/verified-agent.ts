import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { Agent, type AgentOptions, type RequestOptions } from 'node:https';
import type { Duplex } from 'node:stream';
import {
  type ConnectionOptions,
  connect,
  createSecureContext,
  type DetailedPeerCertificate,
  rootCertificates,
  type SecureContext,
  type TLSSocket,
} from 'node:tls';
import type { Clock } from '../common/clock.js';
import type * as ChainChecks from './certificate-chain.js';
import { AttemptFailure } from './errors.js';

const UNKNOWN_CA = 'was not issued by a trusted CA';
const EXPIRED = 'has expired';
const PROBLEMS: Record<string, string> = {
  CERT_HAS_EXPIRED: EXPIRED,
  DEPTH_ZERO_SELF_SIGNED_CERT: UNKNOWN_CA,
  SELF_SIGNED_CERT_IN_CHAIN: UNKNOWN_CA,
  UNABLE_TO_GET_ISSUER_CERT: UNKNOWN_CA,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: UNKNOWN_CA,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: UNKNOWN_CA,
  CERT_SIGNATURE_FAILURE: UNKNOWN_CA,
  INVALID_PURPOSE: 'is not for TLS servers',
};

function peerChain(socket: TLSSocket): X509Certificate[] {
  const chain = new Set<Partial<DetailedPeerCertificate>>([socket.getPeerCertificate(true)]);
  // A root is its own issuer, which a set takes only once.
  for (const { issuerCertificate } of chain) if (issuerCertificate) chain.add(issuerCertificate);
  return [...chain].flatMap(({ raw }) => (raw ? [new X509Certificate(raw)] : []));
}

/** Either the certificate or this machine's clock is at fault, so both dates are shown. */
function expired(chain: X509Certificate[], now: number): AttemptFailure {
  const day = (time: number) => new Date(time).toISOString().slice(0, 10);
  const end = Math.min(...chain.map(({ validTo }) => Date.parse(validTo)));
  const index = chain.findIndex(({ validTo }) => Date.parse(validTo) === end);
  const which = index === -1 ? '' : ` (${index === 0 ? 'it' : 'a CA in its chain'} ended on ${day(end)})`;
  const hint = `This machine's clock reads ${day(now)}. If that is right, renew the certificate on the server and send kbmapi SIGHUP.`;
  return new AttemptFailure('UntrustedServer', `its certificate ${EXPIRED}${which}`, hint);
}

/** Node keeps a request's `signal` from its agent, so the same one comes under another name. */
export type AbortableRequest = RequestOptions & { abortConnecting?: AbortSignal };

let chainChecks: Promise<typeof ChainChecks> | undefined;

/** They are slow to load and seldom needed. A daemon calls this as it starts, since Node remembers a failed import. */
export const loadChainChecks = () => (chainChecks ??= import('./certificate-chain.js'));

/** Hands a request its socket only after the server has been verified, so not a byte goes to any other. */
export class VerifiedAgent extends Agent {
  readonly #ca: readonly X509Certificate[] | undefined;
  readonly #clock: Clock;
  /** When the certificates of each verified socket expire. */
  readonly #expiries = new WeakMap<object, number>();
  #context: SecureContext | undefined;

  /** Without `ca`, Node's own list is trusted. */
  constructor(options: AgentOptions, ca: readonly X509Certificate[] | undefined, clock: Clock) {
    super(options);
    this.#ca = ca;
    this.#clock = clock;
  }

  /**
   * Whether the server on `socket` may tell us that it is `time`. A node at 1970 takes an expired certificate for a
   * good one; whoever holds its key must then get only signatures that are as stale as the certificate.
   */
  vouchesFor(socket: object, time: number): boolean {
    return time <= (this.trustedUntil(socket) ?? -Infinity);
  }

  trustedUntil(socket: object): number | undefined {
    return this.#expiries.get(socket);
  }

  override createConnection(
    options: AbortableRequest,
    done?: (error: Error | null, socket: Duplex) => void,
  ): undefined {
    this.#connect(options).then(
      (socket) => done?.(null, socket),
      // Node reads no socket beside an error, whatever its types say.
      (error: unknown) => done?.(error as Error, undefined as never),
    );
  }

  async #connect(options: AbortableRequest): Promise<TLSSocket> {
    const secureContext = (this.#context ??= createSecureContext({ ca: this.#ca?.map(String) }));
    // No session is resumed, since a resumed one shows no certificate.
    const socket = connect({ ...(options as ConnectionOptions), secureContext, rejectUnauthorized: false });
    // Nobody else listens yet while the chain of a clock that is behind is checked.
    socket.on('error', () => undefined);
    try {
      await once(socket, 'secureConnect', { signal: options.abortConnecting });
      const chain = peerChain(socket);
      const problem = socket.authorized ? undefined : await this.#problem(socket, chain, options.host ?? '');
      if (problem === EXPIRED) throw expired(chain, this.#clock.now());
      if (problem) throw new AttemptFailure('UntrustedServer', `its certificate ${problem}`);
      if (socket.destroyed) throw new AttemptFailure('ServerUnreachable', 'the connection was closed');
      this.#expiries.set(socket, Math.min(...chain.map(({ validTo }) => Date.parse(validTo))));
      return socket;
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  async #problem(socket: TLSSocket, sent: X509Certificate[], host: string): Promise<string | undefined> {
    const code = String(socket.authorizationError);
    if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return `is not for ${host}`;
    if (code !== 'CERT_NOT_YET_VALID') return PROBLEMS[code] ?? `was refused (${code})`;
    const { earlyChainProblem } = await loadChainChecks();
    try {
      return earlyChainProblem({
        sent,
        trusted: this.#ca?.map(String) ?? rootCertificates,
        host,
        now: this.#clock.now(),
      });
    } catch {
      return 'cannot be read';
    }
  }
}
