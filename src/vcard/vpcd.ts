import type { Socket } from 'node:net';
import type { Transport } from '../piv/transport.js';
import { type InsertableCard, keepLinked, type LinkOptions } from './link.js';

/** vpcd's first reader. The second is on the next port. */
export const VPCD_PORT = 35963;

/** A message of one byte is this, or else power off (0), power on (1) or reset (2). */
const GET_ATR = 4;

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

/** Keeps a card in a vpcd reader on 127.0.0.1. `attached` means that pcscd's clients can see the card. */
export function attachToVpcd(card: InsertableCard, options: LinkOptions & { port: number }): Promise<void> {
  const { port } = options;
  return keepLinked({ host: '127.0.0.1', port, noDelay: true }, options, async (socket, onAttached) => {
    // vpcd's ports are in the ephemeral range, so with nobody listening a socket can reach itself.
    if (socket.localPort !== port) await serve(socket, card, onAttached);
  });
}
