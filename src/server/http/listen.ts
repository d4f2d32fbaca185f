import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { type AddressInfo, isIPv4, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { hasCode, KbmError, messageOf } from '../../common/errors.js';
import { Refusal } from '../domain/errors.js';
import type { Uses } from '../domain/uses.js';
import type { Connections } from './limits/connections.js';
import { errorReply, render } from './reply.js';

const MAX_HEADER_BYTES = 16 * 1024;
/** Longer than clients and proxies keep an idle connection, so that it is they who close it. */
const KEEP_ALIVE_MS = 75_000;
/** A whole data centre may boot at once. The kernel lowers this to its own limit. */
const BACKLOG = 16_384;
const STOP_GRACE_MS = 10_000;
const STOP_POLL_MS = 50;

export interface Listener {
  /** With the port that was chosen, and an address that a client on this machine can use. */
  url: string;
  /** Lets requests in progress finish, for a while. */
  close(): Promise<void>;
}

function protocolRefusal(error: Error): Refusal {
  if (hasCode(error, 'ERR_HTTP_REQUEST_TIMEOUT'))
    return new Refusal(408, 'BadRequest', 'the request took too long to arrive');
  if (hasCode(error, 'HPE_HEADER_OVERFLOW'))
    return new Refusal(
      431,
      'InvalidHeader',
      `the headers are larger than the limit of ${MAX_HEADER_BYTES} bytes`,
    );
  return new Refusal(400, 'BadRequest', 'the request is not valid HTTP');
}

/** Node would answer these itself, without the specification's headers and body. */
function answerProtocolError({ clock, log }: Uses<'clock' | 'log'>, error: Error, socket: Duplex): void {
  log.debug({ error: error.message }, 'bad connection');
  const isHttp = 'code' in error && /^(HPE_|ERR_HTTP_)/.test(String(error.code));
  if (isHttp && socket.writable) {
    const refusal = protocolRefusal(error);
    const stamp = { requestId: randomUUID(), now: clock.now(), elapsedMs: 0 };
    const { headers, content } = render(errorReply(refusal), stamp);
    const lines = Object.entries({ ...headers, Connection: 'close' }).map((pair) => `${pair.join(': ')}\r\n`);
    const status = `HTTP/1.1 ${refusal.status} ${http.STATUS_CODES[refusal.status] ?? ''}`;
    socket.write(`${status}\r\n${lines.join('')}\r\n${content?.toString() ?? ''}`);
  }
  socket.destroy();
}

async function createServer(
  { certificate, settings }: Uses<'certificate' | 'settings'>,
  url: URL,
  listener: http.RequestListener,
) {
  const timeout = Math.round(settings.requestTimeout * 1000);
  const options = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: timeout,
    requestTimeout: timeout,
    connectionsCheckingInterval: Math.ceil(timeout / 4),
    keepAliveTimeout: KEEP_ALIVE_MS,
  };
  const server =
    url.protocol === 'http:'
      ? http.createServer(options)
      : await certificate.serve(https.createServer({ ...options, handshakeTimeout: timeout }));
  server.timeout = timeout;
  return server.on('request', (request, response) => {
    // Silence is the client's fault only while it has something to send or to read. A handler may be waiting.
    response.on('timeout', (socket: Socket) => {
      if (socket.writableLength > 0) socket.destroy();
    });
    listener(request, response);
  });
}

const portOf = (url: URL) => Number(url.port || (url.protocol === 'http:' ? 80 : 443));

function cannotListen(url: URL, cause: unknown): KbmError {
  const reason = hasCode(cause, 'EADDRINUSE') ? 'the address is in use' : messageOf(cause);
  return new KbmError('CannotListen', `cannot listen on ${url.origin}: ${reason}`, {
    hint: 'Give another address with --listen.',
    cause,
  });
}

export async function listen(
  services: Uses<'certificate' | 'clock' | 'log' | 'settings'>,
  url: URL,
  listener: http.RequestListener,
  connections: Connections,
): Promise<Listener> {
  const server = await createServer(services, url, connections.oneAtATime(listener));
  server.on('connection', (socket: Socket) => connections.admit(socket));
  // Node's own list leaves out connections that have not finished their handshake.
  const sockets = new Set<Duplex>();
  server.on('connection', (socket: Duplex) =>
    sockets.add(socket.once('close', () => sockets.delete(socket))),
  );
  server.on('clientError', (error: Error, socket: Duplex) => answerProtocolError(services, error, socket));
  const port = portOf(url);
  // [::] takes IPv4 too, unless that has an address of its own on the same port.
  const hasIPv4Twin = services.settings.listen.some((each) => isIPv4(each.hostname) && portOf(each) === port);
  const ipv6Only = url.hostname === '[::]' && port !== 0 && hasIPv4Twin;
  server.listen({ host: url.hostname.replace(/^\[|\]$/g, ''), port, ipv6Only, backlog: BACKLOG });
  await once(server, 'listening').catch((cause: unknown) => {
    throw cannotListen(url, cause);
  });
  server.on('error', (error) => services.log.error(`cannot accept a connection: ${error.message}`));
  const host = { '0.0.0.0': '127.0.0.1', '[::]': '[::1]' }[url.hostname] ?? url.hostname;
  return {
    url: `${url.protocol}//${host}:${(server.address() as AddressInfo).port}`,
    async close() {
      const closed = once(server.close(), 'close');
      const idle = setInterval(() => server.closeIdleConnections(), STOP_POLL_MS);
      const late = setTimeout(() => sockets.forEach((socket) => socket.destroy()), STOP_GRACE_MS);
      await closed;
      clearInterval(idle);
      clearTimeout(late);
    },
  };
}
