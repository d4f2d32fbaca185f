// The load generator, which is the same for kbm and Tang. It shares the cores with them, so it does little.
import net from 'node:net';
import tls from 'node:tls';
import { median, quantile, spread, whole } from './report.js';

const HOST = '127.0.0.1';
/** Longer than a long poll. */
const SILENCE_MS = 330_000;
const NOTHING = Buffer.alloc(0);

export function encodeRequest(method, target, headers = {}, body = '') {
  const content = body && { 'content-length': Buffer.byteLength(body) };
  const lines = Object.entries({ host: HOST, ...headers, ...content }).map(
    (pair) => `${pair.join(': ')}\r\n`,
  );
  return Buffer.from(`${method} ${target} HTTP/1.1\r\n${lines.join('')}\r\n${body}`);
}

/**
 * Checking the certificate is work for a node's own processor, and costs the server nothing. The client picks the key
 * exchange, and this is OpenSSL's default, whatever this machine's configuration prefers.
 */
const TLS = {
  secureContext: tls.createSecureContext({ ca: [], ecdhCurve: 'X25519' }),
  rejectUnauthorized: false,
};

/** One request at a time. It resumes no TLS session. */
export class Connection {
  #socket;
  #received = NOTHING;
  #waiting;
  #failure;

  constructor({ port, isSecure }) {
    this.#socket = (isSecure ? tls : net)
      .connect({ host: HOST, port, ...(isSecure && TLS) })
      .setNoDelay()
      .setTimeout(SILENCE_MS, () => this.#socket.destroy(new Error('the server did not answer')))
      .on('data', (chunk) => this.#take(chunk))
      .on('error', (error) => this.#fail(error))
      .on('close', () => this.#waiting && this.#fail(new Error('the connection was closed')));
  }

  /** Resolves with the body, and rejects unless the status is 2xx. */
  send(request) {
    return new Promise((resolve, reject) => {
      this.#waiting = { resolve, reject };
      if (this.#socket.destroyed) this.#fail(new Error('the connection was closed'));
      else this.#socket.write(request);
    });
  }

  close() {
    this.#socket.destroy();
  }

  #fail(error) {
    this.#failure ??= error;
    this.#waiting?.reject(this.#failure);
  }

  #take(chunk) {
    const bytes = this.#received.length === 0 ? chunk : Buffer.concat([this.#received, chunk]);
    this.#received = bytes;
    const start = bytes.indexOf('\r\n\r\n') + 4;
    if (start < 4) return;
    const head = bytes.toString('latin1', 0, start);
    if (bytes.length < start + Number(/^content-length: (\d+)/im.exec(head)?.[1] ?? 0)) return;
    const { resolve, reject } = this.#waiting;
    [this.#received, this.#waiting] = [NOTHING, undefined];
    if (head.startsWith('HTTP/1.1 2')) resolve(bytes.subarray(start));
    else reject(new Error(`${head.split('\r', 1)[0]}: ${bytes.subarray(start)}`));
  }
}

/** Runs `job` on each item, `width` at a time. Its second argument numbers the lane. */
export async function inLanes(width, items, job) {
  const queue = items.values();
  const lanes = Array.from({ length: width }, async (_, lane) => {
    for (const item of queue) await job(item, lane);
  });
  await Promise.all(lanes);
}

async function timed(server, width, calls, exchange) {
  const latencies = [];
  const [cpu, ownCpu, started] = [server.process.cpuSeconds(), process.cpuUsage(), performance.now()];
  await inLanes(width, calls, async (call, lane) => {
    const sent = performance.now();
    const body = await exchange(call, lane);
    latencies.push(performance.now() - sent);
    if (!body.includes(call.expected)) throw new Error(`a reply lacks ${call.expected}: ${body}`);
  });
  const seconds = (performance.now() - started) / 1000;
  const { user, system } = process.cpuUsage(ownCpu);
  const serverMicroseconds = ((server.process.cpuSeconds() - cpu) * 1e6) / calls.length;
  const ownMicroseconds = (user + system) / calls.length;
  return { seconds, rate: calls.length / seconds, latencies, serverMicroseconds, ownMicroseconds };
}

/** A call is a `request`, and the text that is `expected` in its reply. */
export async function overKeptConnections(server, width, calls) {
  const connections = Array.from({ length: width }, () => new Connection(server));
  try {
    return await timed(server, width, calls, ({ request }, lane) => connections[lane].send(request));
  } finally {
    for (const connection of connections) connection.close();
  }
}

/** A call's `preamble` is a request that goes before it on its connection. */
export function overNewConnections(server, width, calls) {
  return timed(server, width, calls, async ({ preamble, request }) => {
    const connection = new Connection(server);
    try {
      if (preamble) await connection.send(preamble);
      return await connection.send(request);
    } finally {
      connection.close();
    }
  });
}

export function describeLoad(rounds) {
  const each = (field) => rounds.flatMap((round) => round[field]);
  const rate = rounds.length > 1 ? spread(each('rate'), '/s') : `${whole(rounds[0].rate)}/s`;
  const [server, own] = ['serverMicroseconds', 'ownMicroseconds'].map((field) => whole(median(each(field))));
  const slowest = whole(quantile(each('latencies'), 0.99));
  return `${rate}, p99 ${slowest} ms; CPU for each: ${server} µs in the server, ${own} µs in the generator`;
}
