import { request, requestOptional } from './apdu.js';
import { DATA, INS } from './instructions.js';
import { OBJECTS } from './objects.js';
import { SW } from './status.js';
import { tlv, unsignedBytes, unwrap } from './tlv.js';
import type { Transport } from './transport.js';

const CURRENT_APPLET = { p1: 0x3f, p2: 0xff };

const objectName = (id: number) => `object ${id.toString(16)}`;

/** The discovery object travels under its own id. */
export const envelopeTag = (id: number) => (id === OBJECTS.discovery ? id : DATA.contents);

export async function getData(transport: Transport, id: number): Promise<Buffer | undefined> {
  const command = { ins: INS.getData, ...CURRENT_APPLET, data: tlv(DATA.id, unsignedBytes(id)), reads: true };
  const reply = await requestOptional(transport, `read ${objectName(id)}`, command, [SW.notFound]);
  const contents = reply && unwrap(reply, [envelopeTag(id)], objectName(id));
  // Some cards keep a deleted object as an empty one.
  return contents?.length ? contents : undefined;
}

export async function putData(transport: Transport, id: number, contents: Buffer): Promise<void> {
  const data = Buffer.concat([tlv(DATA.id, unsignedBytes(id)), tlv(DATA.contents, contents)]);
  await request(transport, `write ${objectName(id)}`, { ins: INS.putData, ...CURRENT_APPLET, data });
}
