import type { Socket } from 'node:net';
import { hasCode } from '../common/errors.js';
import { fileError } from '../common/files.js';
import { CcidReader, isPartial } from './ccid.js';
import { type InsertableCard, keepLinked, type LinkOptions } from './link.js';
import * as usb from './usb-descriptors.js';
import {
  encodePacket,
  helloPacket,
  PACKET,
  type Packet,
  readPackets,
  STATUS,
  TRANSFER_HEADER_BYTES,
} from './usbredir.js';

const REQUEST = { getStatus: 0, clearFeature: 1, getDescriptor: 6 } as const;
const TO_HOST = 0x80;
/** These bits of a request's type are zero unless a class or a vendor defines the request. */
const NOT_STANDARD = 0x60;
const MAX_WAITING_READS = 64;
const NO_DATA: Buffer = Buffer.alloc(0);

/** Undefined stalls the request. QEMU deals with addresses, and has packets of its own for configurations. */
function controlData(requestType: number, request: number, value: number): Buffer | undefined {
  if (requestType & NOT_STANDARD) return undefined;
  if (!(requestType & TO_HOST)) return request === REQUEST.clearFeature ? NO_DATA : undefined;
  if (request === REQUEST.getStatus) return Buffer.alloc(2);
  return request === REQUEST.getDescriptor ? usb.findDescriptor(value) : undefined;
}

const bulkLength = ({ body }: Packet) => body.readUInt16LE(2) + body.readUInt16LE(8) * 0x10000;

/**
 * A reader and its card as one USB device, from plugging to unplugging. Each transfer gets exactly one reply, even if
 * it is cancelled: QEMU uses IDs again, and drops the next reply to one that it has cancelled.
 */
export class UsbDevice {
  readonly #reader: CcidReader;
  readonly #send: (packet: Packet) => void;
  #configuration = 0;
  #command = NO_DATA;
  #unread: Buffer | undefined;
  #reads: Packet[] = [];

  constructor(card: InsertableCard, send: (packet: Packet) => void) {
    this.#reader = new CcidReader(card);
    this.#send = send;
  }

  /** Takes one packet at a time. Those for streams and filters, which the device does not offer, are ignored. */
  async handle(packet: Packet): Promise<void> {
    switch (packet.type) {
      case PACKET.hello:
        this.#describe();
        this.#send({ type: PACKET.deviceConnect, id: 0n, body: usb.deviceInfo() });
        break;
      case PACKET.reset:
        await this.#reset();
        break;
      case PACKET.setConfiguration:
        await this.#configure(packet);
        break;
      case PACKET.getConfiguration:
        this.#report(packet, PACKET.configurationStatus, true, this.#configuration);
        break;
      case PACKET.setAltSetting:
      case PACKET.getAltSetting: {
        const [number = 0, setting = 0] = packet.body;
        this.#report(packet, PACKET.altSettingStatus, number === 0 && setting === 0, number, 0);
        break;
      }
      case PACKET.startInterruptReceiving:
      case PACKET.stopInterruptReceiving: {
        // The card never leaves its slot, so no event follows.
        const endpoint = packet.body.readUInt8(0);
        this.#report(packet, PACKET.interruptReceivingStatus, endpoint === usb.ENDPOINT.events, endpoint);
        break;
      }
      case PACKET.cancel:
        this.#cancelReads(({ id }) => id === packet.id);
        break;
      case PACKET.control:
        this.#control(packet);
        break;
      case PACKET.bulk:
        await this.#bulk(packet);
        break;
    }
  }

  unplug(): Promise<void> {
    return this.#reader.powerOff();
  }

  #describe(): void {
    this.#send({ type: PACKET.endpointInfo, id: 0n, body: usb.endpointInfo() });
    this.#send({ type: PACKET.interfaceInfo, id: 0n, body: usb.interfaceInfo() });
  }

  #report({ id }: Packet, type: number, valid: boolean, ...fields: number[]): void {
    this.#send({ type, id, body: Buffer.of(valid ? STATUS.success : STATUS.invalid, ...fields) });
  }

  async #reset(): Promise<void> {
    this.#cancelReads(() => true);
    this.#configuration = 0;
    this.#command = NO_DATA;
    this.#unread = undefined;
    await this.#reader.powerOff();
  }

  async #configure(packet: Packet): Promise<void> {
    const wanted = packet.body.readUInt8(0);
    const valid = wanted === 0 || wanted === usb.CONFIGURATION;
    if (valid) {
      await this.#reset();
      this.#configuration = wanted;
      this.#describe();
    }
    this.#report(packet, PACKET.configurationStatus, valid, this.#configuration);
  }

  #control(packet: Packet): void {
    const header = Buffer.from(packet.body.subarray(0, TRANSFER_HEADER_BYTES));
    const found = controlData(header.readUInt8(2), header.readUInt8(1), header.readUInt16LE(4));
    const data = (found ?? NO_DATA).subarray(0, header.readUInt16LE(8));
    header.writeUInt8(found ? STATUS.success : STATUS.stall, 3);
    header.writeUInt16LE(data.length, 8);
    this.#send({ ...packet, body: Buffer.concat([header, data]) });
  }

  async #bulk(packet: Packet): Promise<void> {
    const endpoint = packet.body.readUInt8(0);
    const data = packet.body.subarray(TRANSFER_HEADER_BYTES);
    if (endpoint === usb.ENDPOINT.commands && data.length === bulkLength(packet)) {
      this.#finishBulk(packet, STATUS.success, data.length);
      await this.#takeCommand(data);
    } else if (endpoint !== usb.ENDPOINT.replies) this.#finishBulk(packet, STATUS.invalid);
    else if (this.#reads.length === MAX_WAITING_READS) this.#finishBulk(packet, STATUS.ioError);
    else this.#reads.push(packet);
    this.#serveReads();
  }

  async #takeCommand(piece: Buffer): Promise<void> {
    const command = Buffer.concat([this.#command, piece]);
    // A short USB packet ends a message, whatever length its header claims.
    const goesOn = piece.length > 0 && piece.length % usb.USB_PACKET_BYTES === 0 && isPartial(command);
    this.#command = goesOn ? command : NO_DATA;
    if (command.length === 0) return;
    // A reply that is still here was for a driver that has gone, and would put the next one out of step.
    this.#unread = goesOn ? undefined : await this.#reader.answer(command);
  }

  #serveReads(): void {
    while (this.#unread) {
      const read = this.#reads.shift();
      if (!read) return;
      const piece = this.#unread.subarray(0, bulkLength(read));
      const rest = this.#unread.subarray(piece.length);
      // A reply that fills a read with whole USB packets still needs an empty one to end it.
      const endless = piece.length === bulkLength(read) && piece.length % usb.USB_PACKET_BYTES === 0;
      this.#unread = rest.length > 0 || endless ? rest : undefined;
      this.#finishBulk(read, STATUS.success, piece.length, piece);
    }
  }

  #cancelReads(chosen: (read: Packet) => boolean): void {
    for (const read of this.#reads.filter(chosen)) this.#finishBulk(read, STATUS.cancelled);
    this.#reads = this.#reads.filter((read) => !chosen(read));
  }

  #finishBulk(request: Packet, status: number, length = 0, data = NO_DATA): void {
    const header = Buffer.from(request.body.subarray(0, TRANSFER_HEADER_BYTES));
    header.writeUInt8(status, 1);
    header.writeUInt16LE(length & 0xffff, 2);
    header.writeUInt16LE(length >>> 16, 8);
    this.#send({ ...request, body: Buffer.concat([header, data]) });
  }
}

async function serve(socket: Socket, card: InsertableCard, onPlugged: () => void): Promise<void> {
  const send = (packet: Packet) => void socket.write(encodePacket(packet));
  const device = new UsbDevice(card, send);
  send(helloPacket());
  try {
    for await (const packet of readPackets(socket)) {
      await device.handle(packet);
      if (packet.type === PACKET.hello) onPlugged();
    }
  } finally {
    await device.unplug();
  }
}

/** Keeps a card plugged into QEMU's usb-redir device. `attached` means plugged in: the guest may not have looked yet. */
export async function attachToQemu(
  card: InsertableCard,
  options: LinkOptions & { path: string },
): Promise<void> {
  const { path } = options;
  try {
    await keepLinked({ path }, options, (socket, onAttached) => serve(socket, card, onAttached));
  } catch (error) {
    throw hasCode(error, 'EACCES', 'ENOTDIR', 'ELOOP') ? fileError('connect to', path, error) : error;
  }
}
