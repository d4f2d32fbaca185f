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
import { AttemptFailure } from './errors.js';
import { isInitAuthority, isInitServer } from './init-certificates.js';

const UNRECOGNISED = new Error('not a certificate of "kbmapi init"');
const UNKNOWN_CA = 'was not issued by a trusted CA';
const PROBLEMS: Record<string, string> = {
  CERT_HAS_EXPIRED: 'has expired',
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

/** Node keeps a request's `signal` from its agent, so the same one comes under another name. */
export type AbortableRequest = RequestOptions & { abortConnecting?: AbortSignal };

/** Hands a request its socket only after the server has been verified, so not a byte goes to any other. */
export class VerifiedAgent extends Agent {
  readonly #ca: readonly X509Certificate[] | undefined;
  readonly #clock: Clock;
  /** When the certificates of each verified socket expire. */
  readonly #expiries = new WeakMap<object, number>();
  #context: SecureContext | undefined;
  #bareContext: SecureContext | undefined;
  /** Until it has failed once, and so cost a second handshake. */
  #mayRecognise = true;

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
    return time <= (this.#expiries.get(socket) ?? -Infinity);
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
    const host = options.host ?? '';
    if (this.#mayRecognise) {
      const now = this.#clock.now();
      const authorities = this.#ca?.filter((trusted) => isInitAuthority(trusted, now)) ?? [];
      const recognised = authorities.length > 0 && (await this.#connectToInitServer(options, authorities));
      if (recognised) return recognised;
      this.#mayRecognise = false;
    }
    this.#context ??= createSecureContext({ ca: this.#ca?.map(String) });
    return this.#open(options, this.#context, async (socket) => {
      const chain = peerChain(socket);
      const problem = socket.authorized ? undefined : await this.#problem(socket, chain, host);
      if (problem) throw new AttemptFailure('UntrustedServer', `its certificate ${problem}`);
      return chain;
    });
  }

  /** Undefined if the server has any other certificate. */
  #connectToInitServer(
    options: AbortableRequest,
    authorities: X509Certificate[],
  ): Promise<TLSSocket | undefined> {
    // With no CA in it, OpenSSL checks only that the server has the key of the certificate that it shows.
    const opening = this.#open(options, (this.#bareContext ??= createSecureContext({ ca: [] })), (socket) => {
      const [server, now] = [socket.getPeerX509Certificate(), this.#clock.now()];
      const issuer =
        server && authorities.find((each) => isInitServer(server, each, options.host ?? '', now));
      if (!server || !issuer) throw UNRECOGNISED;
      return [server, issuer];
    });
    return opening.catch((error: unknown) => {
      if (error !== UNRECOGNISED) throw error;
      return undefined;
    });
  }

  /** `verify` throws, or gives the server's chain. */
  async #open(
    options: AbortableRequest,
    secureContext: SecureContext,
    verify: (socket: TLSSocket) => Promise<X509Certificate[]> | X509Certificate[],
  ): Promise<TLSSocket> {
    // No session is resumed, since a resumed one shows no certificate.
    const socket = connect({ ...(options as ConnectionOptions), secureContext, rejectUnauthorized: false });
    // Nobody else listens yet while the slow check runs.
    socket.on('error', () => undefined);
    try {
      await once(socket, 'secureConnect', { signal: options.abortConnecting });
      const chain = await verify(socket);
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
    const { earlyChainProblem } = await import('./certificate-chain.js');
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
