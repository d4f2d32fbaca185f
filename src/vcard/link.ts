import { once } from 'node:events';
import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { type Clock, systemClock } from '../common/clock.js';
import { hasCode } from '../common/errors.js';
import type { Transport } from '../piv/transport.js';

const RETRY_MILLISECONDS = 200;
/** A Unix socket gives ENOENT before it is made, and EAGAIN while its queue is full. */
const NOBODY_LISTENS = ['ECONNREFUSED', 'ENOENT', 'EAGAIN'];
const HANG_UPS = ['ECONNRESET', 'EPIPE', 'ABORT_ERR', 'ERR_STREAM_PREMATURE_CLOSE'];

export interface InsertableCard {
  atr: Buffer;
  /** Called for the first command after each reset. */
  connect(): Promise<Transport> | Transport;
}

export interface LinkOptions {
  signal: AbortSignal;
  /** Called at each change. */
  onState(state: 'waiting' | 'attached'): void;
  clock?: Clock;
}

/** Serves one connection to `address` after another until `signal` aborts, however often the listener comes and goes. */
export async function keepLinked(
  address: NetConnectOpts,
  options: LinkOptions,
  serve: (socket: Socket, onAttached: () => void) => Promise<void>,
): Promise<void> {
  const { signal, clock = systemClock } = options;
  let reported: string | undefined;
  const report = (state: 'waiting' | 'attached') => {
    if (state !== reported && !signal.aborted) options.onState(state);
    reported = state;
  };
  while (!signal.aborted) {
    const socket = connect(address);
    const unplug = () => socket.destroy();
    signal.addEventListener('abort', unplug);
    try {
      await once(socket, 'connect', { signal });
      await serve(socket, () => report('attached'));
    } catch (error) {
      if (!hasCode(error, ...NOBODY_LISTENS, ...HANG_UPS)) throw error;
    } finally {
      signal.removeEventListener('abort', unplug);
      unplug();
    }
    report('waiting');
    await clock.sleep(RETRY_MILLISECONDS, signal).catch(() => undefined);
  }
}
