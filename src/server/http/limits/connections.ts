// Who may hold a connection, and how much may be asked on one at a time.
import type { RequestListener } from 'node:http';
import type { Socket } from 'node:net';
import { networkMatcher, sourceOf } from '../../../common/networks.js';
import { Tally } from '../../domain/audit/refusals.js';
import type { Uses } from '../../domain/uses.js';

/** For the database, the webhook, CNAPI and the server's own files. */
const RESERVED_DESCRIPTORS = 128;
/** It can be this large, for a fleet behind NAT, because a full server takes from the address that has the most. */
const SHARE_OF_ONE_ADDRESS = 0.9;
const MAX_PIPELINED = 32;
const LOG_EVERY_MS = 10_000;

/** Node closes a connection that finds no descriptor, and tells nobody. So the limit must be met before that. */
function descriptorsForConnections(): number {
  // Or the report would look up the name of every peer.
  const report = Object.assign(process.report, { excludeNetwork: true }).getReport();
  const limit = Number(
    (report as { userLimits?: { open_files?: { soft: unknown } } }).userLimits?.open_files?.soft,
  );
  return limit > 0 ? Math.max(limit - RESERVED_DESCRIPTORS, Math.floor(limit / 2)) : Infinity;
}

type ConnectionServices = Uses<'log' | 'metrics' | 'settings'>;

export class Connections {
  /** Oldest first. */
  readonly #bySource = new Map<string, Set<Socket>>();
  readonly #pipelined = new WeakMap<Socket, number>();
  readonly #dropped = new Map<string, Tally>();
  readonly #limits: { each: number; total: number };
  readonly #isProxy: (address: string) => boolean;
  #count = 0;

  constructor(private readonly services: ConnectionServices) {
    const { listen, maxConnections, maxConnectionsPerAddress, trustedProxies } = services.settings;
    const total = Math.min(maxConnections * listen.length, descriptorsForConnections());
    const most = Math.min(maxConnections, total);
    if (most < maxConnections)
      services.log.warn(`the limit on open files leaves room for ${most} connections, not ${maxConnections}`);
    this.#limits = { each: maxConnectionsPerAddress ?? Math.ceil(most * SHARE_OF_ONE_ADDRESS), total };
    this.#isProxy = networkMatcher(trustedProxies);
  }

  admit(socket: Socket): void {
    const address = socket.remoteAddress ?? 'unknown';
    const source = sourceOf(address);
    const own = this.#bySource.get(source) ?? new Set();
    // The newcomer stays: after a power cut behind NAT, the old ones are of nodes that never said goodbye.
    if (own.size >= this.#limits.each && !this.#isProxy(address))
      this.#dropOldest(source, 'their address has maxConnectionsPerAddress open');
    else if (this.#count >= this.#limits.total)
      this.#dropOldest(this.#greediest(), 'the server has maxConnections open');
    this.#bySource.set(source, own.add(socket));
    this.#count++;
    socket.once('close', () => this.#forget(source, socket));
  }

  /** Node would start all of a connection's pipelined requests at once, and keep every reply until its turn. */
  oneAtATime(listener: RequestListener): RequestListener {
    const count = (socket: Socket, step: number) => {
      const waiting = (this.#pipelined.get(socket) ?? 0) + step;
      this.#pipelined.set(socket, waiting);
      return waiting;
    };
    return (request, response) => {
      const { socket } = request;
      if (socket.destroyed) return;
      if (response.socket) return listener(request, response);
      if (count(socket, 1) > MAX_PIPELINED) return this.#drop(socket, 'they pipelined too many requests');
      response.once('socket', () => {
        count(socket, -1);
        // Node has yet to finish handing the connection over.
        process.nextTick(listener, request, response);
      });
    };
  }

  /** It is this one that makes room, so a few addresses cannot shut the others out. */
  #greediest(): string {
    let most = { source: '', size: 0 };
    for (const [source, { size }] of this.#bySource) if (size > most.size) most = { source, size };
    return most.source;
  }

  #dropOldest(source: string, why: string): void {
    const [oldest] = this.#bySource.get(source) ?? [];
    if (!oldest) return;
    this.#forget(source, oldest);
    this.#drop(oldest, why);
  }

  #forget(source: string, socket: Socket): void {
    const own = this.#bySource.get(source);
    if (own?.delete(socket)) this.#count--;
    if (own?.size === 0) this.#bySource.delete(source);
  }

  /** The first for each reason is logged at once, and those that follow are counted for a while. */
  #drop(socket: Socket, why: string): void {
    const counting = this.#dropped.get(why);
    const tally = counting ?? new Tally();
    tally.add(sourceOf(socket.remoteAddress ?? 'unknown'));
    socket.destroy();
    this.services.metrics.dropped.inc();
    if (!counting) this.#report(why, tally);
  }

  #report(why: string, tally: Tally): void {
    const { count, names: addresses } = tally.drain();
    this.#dropped.delete(why);
    if (count === 0) return;
    this.services.log.warn({ count, addresses }, `dropped connections: ${why}`);
    this.#dropped.set(why, tally);
    setTimeout(() => this.#report(why, tally), LOG_EVERY_MS).unref();
  }
}
