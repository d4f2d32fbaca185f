// QEMU's side of usbredir, in numbers of its own so that a slip in the product's does not cancel out.
import { hex } from './cards.js';

export const SELECT_PIV = '00a4040005a000000308';

export function frame(type, id, body) {
  const header = Buffer.alloc(16);
  header.writeUInt32LE(type);
  header.writeUInt32LE(body.length, 4);
  header.writeUInt32LE(id, 8);
  return Buffer.concat([header.subarray(0, type === 0 ? 12 : 16), body]);
}

export const hello = (capabilities = 0xff) =>
  frame(0, 0, Buffer.concat([Buffer.alloc(64), Buffer.of(capabilities, 0, 0, 0)]));

export function bulkBody(endpoint, length, data = Buffer.alloc(0)) {
  const header = Buffer.alloc(10);
  header[0] = endpoint;
  header.writeUInt16LE(length & 0xffff, 2);
  header.writeUInt16LE(length >> 16, 8);
  return Buffer.concat([header, data]);
}

/** A CCID command for slot 0, with sequence number 7. */
export function ccid(type, data = '') {
  const message = Buffer.concat([Buffer.of(type, 0, 0, 0, 0, 0, 7, 0, 0, 0), hex(data)]);
  message.writeUInt32LE(message.length - 10, 1);
  return message;
}
