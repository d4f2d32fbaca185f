import { type Command, exchange, type Reply, request } from './apdu.js';
import { badCardData } from './errors.js';
import type { Firmware } from './firmware.js';
import { APPLETS, DEVICE_INFO, FIPS_PIV, INS, MANAGEMENT_GET_INFO, OTP_GET_SERIAL } from './instructions.js';
import { SW } from './status.js';
import { parseTlv } from './tlv.js';
import type { Transport } from './transport.js';

export interface DeviceInfo {
  serial: number | undefined;
  /** As in attestations: 1 USB-A, 2 A nano, 3 USB-C, 4 C nano, 5 Lightning, 6 and 7 Bio; plus 0x80 for FIPS. */
  formFactor: number | undefined;
  /** The PIV applet follows the FIPS rules of firmware 5.7: no key works without the PIN. */
  fipsCapable: boolean;
  fipsApproved: boolean;
  pinComplexity: boolean;
}

/** Without the two version bytes, which differ between makers. */
const PIV_PREFIX = APPLETS.piv.subarray(0, 9);

const select = (aid: Buffer): Command => ({ ins: INS.select, p1: 0x04, data: aid, reads: true });

export async function selectPiv(transport: Transport): Promise<boolean> {
  return (await exchange(transport, select(PIV_PREFIX))).status === SW.ok;
}

function dataOfSize(reply: Reply | undefined, size: number): Buffer | undefined {
  return reply?.status === SW.ok && reply.data.length === size ? reply.data : undefined;
}

/** Sends one command to another applet, if the card has it, and returns to PIV. That forgets all authentication. */
async function detour(transport: Transport, aid: Buffer, command: Command): Promise<Reply | undefined> {
  const { status } = await exchange(transport, select(aid));
  const reply = status === SW.ok ? await exchange(transport, { ...command, reads: true }) : undefined;
  // Also after a failed SELECT, which leaves a YubiKey 4 with nothing selected.
  await request(transport, 'return to its PIV applet', select(PIV_PREFIX));
  return reply;
}

export async function getVersion(transport: Transport): Promise<Firmware | undefined> {
  const data = dataOfSize(await exchange(transport, { ins: INS.getVersion, reads: true }), 3);
  return data && [data.readUInt8(0), data.readUInt8(1), data.readUInt8(2)];
}

export async function getSerial(transport: Transport): Promise<number | undefined> {
  const direct = await exchange(transport, { ins: INS.getSerial, reads: true });
  const reply =
    direct.status === SW.unknownInstruction ? await detour(transport, APPLETS.otp, OTP_GET_SERIAL) : direct;
  return dataOfSize(reply, 4)?.readUInt32BE();
}

export async function getDeviceInfo(transport: Transport): Promise<DeviceInfo | undefined> {
  const reply = await detour(transport, APPLETS.management, MANAGEMENT_GET_INFO);
  if (reply?.status !== SW.ok) return undefined;
  if (reply.data[0] !== reply.data.length - 1) throw badCardData('the device information has a bad length');
  const fields = parseTlv(reply.data.subarray(1), 'the device information');
  const lastByte = (tag: number) => fields.get(tag)?.at(-1) ?? 0;
  const serial = fields.get(DEVICE_INFO.serial);
  return {
    serial: (serial?.length === 4 && serial.readUInt32BE()) || undefined,
    formFactor: fields.get(DEVICE_INFO.formFactor)?.[0],
    fipsCapable: (lastByte(DEVICE_INFO.fipsCapable) & FIPS_PIV) !== 0,
    fipsApproved: (lastByte(DEVICE_INFO.fipsApproved) & FIPS_PIV) !== 0,
    pinComplexity: lastByte(DEVICE_INFO.pinComplexity) === 1,
  };
}
