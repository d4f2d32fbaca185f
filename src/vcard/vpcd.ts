import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { type Clock, systemClock } from '../common/clock.js';
import { hasCode } from '../common/errors.js';
import type { Transport } from '../piv/transport.js';

/** vpcd's first reader. The second is on the next port. */
export const VPCD_PORT = 35963;

/** A message of one byte is this, or else power off (0), power on (1) or reset (2). */
const GET_ATR = 4;
const RETRY_MILLISECONDS = 200;
const LINK_FAILURES = ['ECONNREFUSED', 'ECONNRESET', 'EPIPE', 'ABORT_ERR', 'ERR_STREAM_PREMATURE_CLOSE'];

export interface InsertableCard {
  atr: Buffer;
  /** Called for the first command after each reset. */
  connect(): Promise<Transport> | Transport;
}

export interface AttachOptions {
  port: number;
  signal: AbortSignal;
  /** Called at each change. `attached` means that pcscd's clients can see the card. */
  onState(state: 'waiting' | 'attached'): void;
  clock?: Clock;
}

/** Each message follows its length, in two bytes. */
async function* messages(socket: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let pending = Buffer.alloc(0);
  for await (const chunk of socket) {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 2 && pending.length >= 2 + pending.readUInt16BE()) {
      const end = 2 + pending.readUInt16BE();
      yield pending.subarray(2, end);
      pending = pending.subarray(end);
    }
  }
}

async function serve(socket: Socket, card: InsertableCard, onSeen: () => void): Promise<void> {
  const send = (reply: Buffer) =>
    socket.write(Buffer.concat([Buffer.of(reply.length >> 8, reply.length & 0xff), reply]));
  let transport: Transport | undefined;
  let polls: number | undefined;
  try {
    for await (const message of messages(socket)) {
      if (message.length !== 1) {
        transport ??= await card.connect();
        send(await transport.transmit(message));
      } else if (message[0] === GET_ATR) {
        send(card.atr);
        // The first is part of powering the card. By the second, pcscd has published it.
        if (polls !== undefined && ++polls === 2) onSeen();
      } else {
        polls ??= 0;
        await transport?.close();
        transport = undefined;
      }
    }
  } finally {
    await transport?.close();
  }
}

/** Keeps a card in a vpcd reader on 127.0.0.1 until `signal` aborts, however often pcscd comes and goes. */
export async function attachToVpcd(card: InsertableCard, options: AttachOptions): Promise<void> {
  const { port, signal, clock = systemClock } = options;
  let reported: string | undefined;
  const report = (state: 'waiting' | 'attached') => {
    if (state !== reported && !signal.aborted) options.onState(state);
    reported = state;
  };
  while (!signal.aborted) {
    const socket = connect({ host: '127.0.0.1', port, noDelay: true });
    const unplug = () => socket.destroy();
    signal.addEventListener('abort', unplug);
    try {
      await once(socket, 'connect', { signal });
      // vpcd's ports are in the ephemeral range, so with nobody listening a socket can reach itself.
      if (socket.localPort !== port) await serve(socket, card, () => report('attached'));
    } catch (error) {
      if (!hasCode(error, ...LINK_FAILURES)) throw error;
    } finally {
      signal.removeEventListener('abort', unplug);
      unplug();
    }
    report('waiting');
    await clock.sleep(RETRY_MILLISECONDS, signal).catch(() => undefined);
  }
}
