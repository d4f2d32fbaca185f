import { badCardData } from './errors.js';

/** Values by tag. Of a repeated tag, the first counts. */
export type Fields = Map<number, Buffer>;

export const DER = { integer: 0x02, bitString: 0x03, sequence: 0x30 } as const;

const MAX_TAG_BYTES = 3;
const MAX_LENGTH_BYTES = 3;

/** Big-endian, in as few bytes as hold it. */
export function unsignedBytes(value: number): Buffer {
  const bytes = [value & 0xff];
  for (let rest = value >>> 8; rest > 0; rest >>>= 8) bytes.unshift(rest & 0xff);
  return Buffer.from(bytes);
}

/** One BER-TLV field. A number among the parts is one byte. */
export function tlv(tag: number, ...parts: (Uint8Array | number)[]): Buffer {
  const value = Buffer.concat(parts.map((part) => (typeof part === 'number' ? Buffer.of(part) : part)));
  const length = unsignedBytes(value.length);
  const prefix = value.length < 0x80 ? [] : [0x80 | length.length];
  return Buffer.concat([unsignedBytes(tag), Buffer.from(prefix), length, value]);
}

/** Reads one level. `what` names the data in errors. */
export function parseTlv(data: Buffer, what: string): Fields {
  let offset = 0;
  const take = (count: number) => {
    if (offset + count > data.length) throw badCardData(`${what} is cut short`);
    return data.subarray(offset, (offset += count));
  };
  const readTag = () => {
    let tag = take(1).readUInt8();
    if ((tag & 0x1f) !== 0x1f) return tag;
    for (let size = 2; size <= MAX_TAG_BYTES; size++) {
      tag = (tag << 8) | take(1).readUInt8();
      if (!(tag & 0x80)) return tag;
    }
    throw badCardData(`${what} has an overlong tag`);
  };
  const readLength = () => {
    const first = take(1).readUInt8();
    if (first < 0x80) return first;
    const size = first & 0x7f;
    if (size === 0 || size > MAX_LENGTH_BYTES) throw badCardData(`${what} has a bad length`);
    return take(size).readUIntBE(0, size);
  };
  const fields: Fields = new Map();
  while (offset < data.length) {
    const tag = readTag();
    const value = take(readLength());
    if (!fields.has(tag)) fields.set(tag, value);
  }
  return fields;
}

/** With `size`, the value must have exactly that many bytes. */
export function requireField(fields: Fields, tag: number, what: string, size?: number): Buffer {
  const value = fields.get(tag);
  const name = `field ${unsignedBytes(tag).toString('hex')}`;
  if (!value) throw badCardData(`${what} lacks ${name}`);
  if (size !== undefined && value.length !== size) throw badCardData(`${name} of ${what} has the wrong size`);
  return value;
}

/** The value found by descending through `path`. */
export function unwrap(data: Buffer, path: readonly number[], what: string): Buffer {
  return path.reduce((outer, tag) => requireField(parseTlv(outer, what), tag, what), data);
}
