// The framing of usbredir 0.7, as its usb-redirection-protocol.md gives it. Numbers are little-endian.
import { KbmError } from '../common/errors.js';

export const PACKET = {
  hello: 0,
  deviceConnect: 1,
  reset: 3,
  interfaceInfo: 4,
  endpointInfo: 5,
  setConfiguration: 6,
  getConfiguration: 7,
  configurationStatus: 8,
  setAltSetting: 9,
  getAltSetting: 10,
  altSettingStatus: 11,
  startInterruptReceiving: 15,
  stopInterruptReceiving: 16,
  interruptReceivingStatus: 17,
  cancel: 21,
  control: 100,
  bulk: 101,
} as const;

export const STATUS = { success: 0, cancelled: 1, invalid: 2, ioError: 3, stall: 4 } as const;

/** Control and bulk packets both have a header of this size before their data. */
export const TRANSFER_HEADER_BYTES = 10;

/** The device's version, and the three that QEMU needs for xHCI: packet sizes, 64-bit IDs and 32-bit bulk lengths. */
const CAPABILITIES = 0x72;
const NAME_BYTES = 64;
/** Twice the longest APDU, so that the reader is the one to refuse a command that is merely too long. */
const MAX_BODY_BYTES = 128 * 1024;

const SHORTEST_BODIES: Record<number, number> = {
  [PACKET.hello]: NAME_BYTES,
  [PACKET.setConfiguration]: 1,
  [PACKET.setAltSetting]: 2,
  [PACKET.getAltSetting]: 1,
  [PACKET.startInterruptReceiving]: 1,
  [PACKET.stopInterruptReceiving]: 1,
  [PACKET.control]: TRANSFER_HEADER_BYTES,
  [PACKET.bulk]: TRANSFER_HEADER_BYTES,
};

export interface Packet {
  type: number;
  /** A reply repeats the ID of its request. */
  id: bigint;
  body: Buffer;
}

/** A hello comes before 64-bit IDs are agreed on. */
const headerBytes = (type: number) => (type === PACKET.hello ? 12 : 16);

export function encodePacket({ type, id, body }: Packet): Buffer {
  const header = Buffer.alloc(16);
  header.writeUInt32LE(type, 0);
  header.writeUInt32LE(body.length, 4);
  header.writeBigUInt64LE(id, 8);
  return Buffer.concat([header.subarray(0, headerBytes(type)), body]);
}

export function helloPacket(): Packet {
  const body = Buffer.alloc(NAME_BYTES + 4);
  body.write('kbm-vcard');
  body.writeUInt32LE(CAPABILITIES, NAME_BYTES);
  return { type: PACKET.hello, id: 0n, body };
}

function badPeer(problem: string): KbmError {
  return new KbmError('BadUsbRedirection', `the other end of the socket ${problem}`, {
    hint: "Name the socket of the chardev that QEMU's usb-redir device uses.",
  });
}

function checkHeader(type: number, length: number, greeted: boolean): void {
  if (!greeted && type !== PACKET.hello) throw badPeer('does not speak usbredir');
  if (greeted && type === PACKET.hello) throw badPeer('said hello twice');
  if (length > MAX_BODY_BYTES || length < (SHORTEST_BODIES[type] ?? 0))
    throw badPeer(`sent a usbredir packet of type ${type} with an impossible length, ${length}`);
}

function checkHello(body: Buffer): void {
  if (((body[NAME_BYTES] ?? 0) & CAPABILITIES) !== CAPABILITIES)
    throw badPeer('speaks a usbredir that is too old');
}

/** The peer's packets, of which the first and no other is a hello. Each body is long enough for its type. */
export async function* readPackets(stream: AsyncIterable<Buffer>): AsyncGenerator<Packet> {
  let pending = Buffer.alloc(0);
  let greeted = false;
  for await (const chunk of stream) {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 8) {
      const [type, length] = [pending.readUInt32LE(0), pending.readUInt32LE(4)];
      checkHeader(type, length, greeted);
      const end = headerBytes(type) + length;
      if (pending.length < end) break;
      const body = pending.subarray(end - length, end);
      if (!greeted) checkHello(body);
      yield { type, id: greeted ? pending.readBigUInt64LE(8) : 0n, body };
      greeted = true;
      pending = pending.subarray(end);
    }
  }
}
