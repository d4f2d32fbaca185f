// What the device says it is: to the guest (USB 2.0, section 9.6), and to QEMU (usbredir).
import { MAX_MESSAGE_BYTES } from './ccid.js';

export const ENDPOINT = { commands: 0x02, replies: 0x82, events: 0x83 } as const;
export const USB_PACKET_BYTES = 64;
export const CONFIGURATION = 1;

const u16 = (value: number) => [value & 0xff, value >>> 8];
const u32 = (value: number) => [...u16(value & 0xffff), ...u16(value >>> 16)];

const KIND = { device: 1, configuration: 2, string: 3, interface: 4, endpoint: 5, ccid: 0x21 } as const;
const TRANSFER = { control: 0, bulk: 2, interrupt: 3, none: 0xff } as const;
const SMART_CARD_CLASS = 11;
const FULL_SPEED = 1;
const US_ENGLISH = 0x0409;
/** Vendor, product and release. libccid knows these as a YubiKey with only CCID turned on. */
const IDENTITY = [0x1050, 0x0404, 0x0100].flatMap(u16);

const ENDPOINTS = [
  { address: ENDPOINT.commands, transfer: TRANSFER.bulk, size: USB_PACKET_BYTES, interval: 0 },
  { address: ENDPOINT.replies, transfer: TRANSFER.bulk, size: USB_PACKET_BYTES, interval: 0 },
  { address: ENDPOINT.events, transfer: TRANSFER.interrupt, size: 8, interval: 32 },
];

function descriptor(kind: number, ...fields: (number | number[])[]): Buffer {
  const bytes = fields.flat();
  return Buffer.of(2 + bytes.length, kind, ...bytes);
}

const DEVICE = descriptor(
  KIND.device,
  u16(0x0200), // USB 2.0
  [0, 0, 0], // The interface has the class.
  USB_PACKET_BYTES,
  IDENTITY,
  [1, 2, 0], // Strings for maker and product, and none for a serial
  1, // Configurations
);

/** CCID 1.1, section 5.1. */
const READER = descriptor(
  KIND.ccid,
  u16(0x0110),
  0, // Highest slot
  7, // 5 V, 3 V and 1.8 V
  u32(2), // T=1
  [...u32(4000), ...u32(4000), 0], // Clock in kHz: default, highest, and no list
  [...u32(307200), ...u32(307200), 0], // Bits a second, likewise
  u32(254), // Longest T=1 block
  [...u32(0), ...u32(0)], // No synchronous protocols or moving parts
  u32(0x000400fe), // Negotiates by itself, and takes whole APDUs, extended ones too
  u32(MAX_MESSAGE_BYTES),
  [0xff, 0xff], // Echoes the class of an APDU
  [...u16(0), 0], // No display or PIN pad
  1, // Slots busy at once
);

function configuration(): Buffer {
  const parts = Buffer.concat([
    descriptor(KIND.interface, 0, 0, ENDPOINTS.length, SMART_CARD_CLASS, 0, 0, 0),
    READER,
    ...ENDPOINTS.map((each) =>
      descriptor(KIND.endpoint, each.address, each.transfer, u16(each.size), each.interval),
    ),
  ]);
  const busPowered30mA = [0x80, 15];
  const head = descriptor(KIND.configuration, u16(9 + parts.length), 1, CONFIGURATION, 0, busPowered30mA);
  return Buffer.concat([head, parts]);
}

const text = (value: string) => descriptor(KIND.string, [...Buffer.from(value, 'utf16le')]);

/** By kind, and then by index. */
const DESCRIPTORS: Record<number, Buffer[]> = {
  [KIND.device]: [DEVICE],
  [KIND.configuration]: [configuration()],
  [KIND.string]: [descriptor(KIND.string, u16(US_ENGLISH)), text('kbm'), text('Virtual YubiKey CCID')],
};

/** `selector` is the value field of GET_DESCRIPTOR. */
export const findDescriptor = (selector: number): Buffer | undefined =>
  DESCRIPTORS[selector >> 8]?.[selector & 0xff];

export const deviceInfo = (): Buffer => Buffer.of(FULL_SPEED, 0, 0, 0, ...IDENTITY);

/** A count, then columns of 32: number, class, subclass and protocol. */
export function interfaceInfo(): Buffer {
  const info = Buffer.alloc(4 + 4 * 32);
  info.writeUInt32LE(1);
  info[4 + 32] = SMART_CARD_CLASS;
  return info;
}

/** Columns of 32, with 16 outputs before 16 inputs: transfer type, interval, interface and 16-bit packet size. */
export function endpointInfo(): Buffer {
  const info = Buffer.alloc(5 * 32).fill(TRANSFER.none, 0, 32);
  const control = { transfer: TRANSFER.control, size: USB_PACKET_BYTES, interval: 0 };
  for (const each of [{ address: 0x00, ...control }, { address: 0x80, ...control }, ...ENDPOINTS]) {
    const row = (each.address & 0x80 ? 16 : 0) + (each.address & 0x0f);
    info[row] = each.transfer;
    info[32 + row] = each.interval;
    info.writeUInt16LE(each.size, 3 * 32 + 2 * row);
  }
  return info;
}
