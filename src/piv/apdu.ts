import { badCardData, CardStatusError } from './errors.js';
import { INS } from './instructions.js';
import { SW } from './status.js';
import type { Transport } from './transport.js';

export interface Command {
  ins: number;
  p1?: number;
  p2?: number;
  data?: Buffer;
  /** Whether the reply has data, which the command then asks for with Le. */
  reads?: boolean;
}

export interface Reply {
  data: Buffer;
  status: number;
}

export const CHAINED = 0x10;
export const MORE_DATA = 0x61;
const WRONG_LE = 0x6c;
const MAX_PIECE_BYTES = 255;

/** A YubiKey's largest object is 3 KB, and the largest that PIV defines is 13 KB. */
export const MAX_REPLY_BYTES = 32 * 1024;
const MAX_REPLY_PIECES = 256;

function encode(cla: number, { ins, p1 = 0, p2 = 0, data }: Command, le?: number): Buffer {
  const body = data?.length ? [data.length, ...data] : [];
  return Buffer.from([cla, ins, p1, p2, ...body, ...(le === undefined ? [] : [le])]);
}

async function transmit(transport: Transport, apdu: Buffer): Promise<Reply> {
  const reply = await transport.transmit(apdu);
  if (reply.length < 2) throw badCardData('a reply has no status word');
  return { data: reply.subarray(0, -2), status: reply.readUInt16BE(reply.length - 2) };
}

/** Repeats at most once, and never a command without Le: a repeated VERIFY could cost a second try. */
async function transmitLast(transport: Transport, command: Command, le = 0): Promise<Reply> {
  if (!command.reads) return transmit(transport, encode(0, command));
  const reply = await transmit(transport, encode(0, command, le));
  return reply.status >> 8 === WRONG_LE
    ? transmit(transport, encode(0, command, reply.status & 0xff))
    : reply;
}

async function collect(transport: Transport, first: Reply): Promise<Reply> {
  const pieces = [first.data];
  let { status } = first;
  let size = first.data.length;
  while (status >> 8 === MORE_DATA) {
    if (size > MAX_REPLY_BYTES || pieces.length >= MAX_REPLY_PIECES) throw badCardData('a reply never ends');
    const next = await transmitLast(transport, { ins: INS.getResponse, reads: true }, status & 0xff);
    pieces.push(next.data);
    size += next.data.length;
    status = next.status;
  }
  return { data: Buffer.concat(pieces), status };
}

/** Sends a command of any length and returns the whole reply. It chains, which suits every model and reader. */
export async function exchange(transport: Transport, command: Command): Promise<Reply> {
  let data = command.data ?? Buffer.alloc(0);
  for (; data.length > MAX_PIECE_BYTES; data = data.subarray(MAX_PIECE_BYTES)) {
    const piece = { ...command, data: data.subarray(0, MAX_PIECE_BYTES) };
    const reply = await transmit(transport, encode(CHAINED, piece));
    if (reply.status !== SW.ok) return reply;
  }
  return collect(transport, await transmitLast(transport, { ...command, data }));
}

/** `action` completes "the card refused to". */
export function dataOf(reply: Reply, action: string): Buffer {
  if (reply.status !== SW.ok) throw new CardStatusError(action, reply.status);
  return reply.data;
}

export async function request(transport: Transport, action: string, command: Command): Promise<Buffer> {
  return dataOf(await exchange(transport, command), action);
}

/** As `request`, with undefined for the statuses in `absent`. */
export async function requestOptional(
  transport: Transport,
  action: string,
  command: Command,
  absent: readonly number[],
): Promise<Buffer | undefined> {
  const reply = await exchange(transport, command);
  return absent.includes(reply.status) ? undefined : dataOf(reply, action);
}
