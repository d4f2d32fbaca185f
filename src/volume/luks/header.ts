// Reads the LUKS2 on-disk format directly: a boot then needs no program to find its ebox, and
// looking never writes, whereas cryptsetup repairs a header as it loads it. All writes go through cryptsetup.
import { createHash, getHashes } from 'node:crypto';
import { isRecord } from '../../common/json.js';
import { type ReadAt, readDevice } from './device.js';

export interface KeySlot {
  id: number;
  /** False for an unbound slot, which accepts a passphrase and yet opens nothing. */
  opensData: boolean;
  keyBytes: number;
  kdf: Record<string, unknown>;
  areaOffset: number;
  areaSize: number;
}

export interface Header {
  uuid: string;
  subsystem: string;
  slots: KeySlot[];
  tokens: Map<number, Record<string, unknown>>;
  /** Of one copy: the binary part and the JSON area. */
  size: number;
  freeJsonBytes: number;
  slotsAreaSize: number;
  /** Its data starts at offset 0, so on another device. */
  isDetached: boolean;
  /** Features that stop cryptsetup from changing the header, such as an unfinished re-encryption. */
  requirements: string[];
}

const BINARY_BYTES = 4096;
const CHECKSUM = { start: 448, end: 512 };
export const PRIMARY_MAGIC = Buffer.from('LUKS\xba\xbe', 'latin1');
const SECONDARY_MAGIC = Buffer.from('SKUL\xba\xbe', 'latin1');
/** 16 KiB to 4 MiB. The second copy lies straight after the first. */
const COPY_SIZES = Array.from({ length: 9 }, (_, index) => 16384 << index);

function text(bytes: Buffer, start: number, end = bytes.length): string {
  const field = bytes.subarray(start, end);
  return field.toString('utf8', 0, field.includes(0) ? field.indexOf(0) : field.length);
}

const record = (value: unknown) => (isRecord(value) ? value : {});
/** String and Number throw on some objects that JSON can hold. */
const plain = (value: unknown) => (typeof value === 'object' ? undefined : value);
export const numberOf = (value: unknown) => Number(plain(value));
export const strings = (value: unknown) => (Array.isArray(value) ? value.map(plain).map(String) : []);
const numbered = (value: unknown) =>
  Object.entries(record(value)).map(([id, entry]) => [Number(id), record(entry)] as const);

function parseCopy(copy: Buffer): Header | undefined {
  const json = text(copy, BINARY_BYTES);
  let metadata: Record<string, unknown>;
  try {
    metadata = record(JSON.parse(json));
  } catch {
    return undefined;
  }
  const bound = numbered(metadata.digests)
    .filter(([, digest]) => strings(digest.segments).length > 0)
    .flatMap(([, digest]) => strings(digest.keyslots));
  const config = record(metadata.config);
  return {
    uuid: text(copy, 168, 208),
    subsystem: text(copy, 208, 256),
    slots: numbered(metadata.keyslots).map(([id, slot]) => ({
      id,
      opensData: bound.includes(String(id)),
      keyBytes: numberOf(slot.key_size),
      kdf: record(slot.kdf),
      areaOffset: numberOf(record(slot.area).offset),
      areaSize: numberOf(record(slot.area).size),
    })),
    tokens: new Map(numbered(metadata.tokens)),
    size: copy.length,
    freeJsonBytes: copy.length - BINARY_BYTES - Buffer.byteLength(json) - 1,
    slotsAreaSize: numberOf(config.keyslots_size),
    isDetached: numbered(metadata.segments).some(([, segment]) => numberOf(segment.offset) === 0),
    requirements: strings(record(config.requirements).mandatory),
  };
}

function checksumHolds(copy: Buffer): boolean {
  const algorithm = text(copy, 72, 104);
  if (algorithm !== 'sha256' && !getHashes().includes(algorithm)) return false;
  const digest = createHash(algorithm)
    .update(copy.subarray(0, CHECKSUM.start))
    .update(Buffer.alloc(CHECKSUM.end - CHECKSUM.start))
    .update(copy.subarray(CHECKSUM.end))
    .digest();
  return digest.equals(copy.subarray(CHECKSUM.start, CHECKSUM.start + digest.length));
}

async function readCopy(readAt: ReadAt, offset: number) {
  const binary = await readAt(offset, BINARY_BYTES);
  const magic = offset === 0 ? PRIMARY_MAGIC : SECONDARY_MAGIC;
  if (binary.length < BINARY_BYTES || !binary.subarray(0, 6).equals(magic)) return undefined;
  const size = Number(binary.readBigUInt64BE(8));
  const isPlaced = binary.readBigUInt64BE(256) === BigInt(offset);
  if (binary.readUInt16BE(6) !== 2 || !COPY_SIZES.includes(size) || !isPlaced) return undefined;
  const copy = await readAt(offset, size);
  const header = copy.length === size && checksumHolds(copy) ? parseCopy(copy) : undefined;
  return header && { header, sequence: copy.readBigUInt64BE(16) };
}

export async function isLuks1(readAt: ReadAt): Promise<boolean> {
  return (await readAt(0, 8)).equals(Buffer.concat([PRIMARY_MAGIC, Buffer.of(0, 1)]));
}

/** The newer of the intact copies, as cryptsetup chooses. A cut in the middle of a write tears at most one. */
export function readHeader(path: string): Promise<Header | undefined> {
  return readDevice(path, async (readAt) => {
    const primary = await readCopy(readAt, 0);
    for (const offset of primary ? [primary.header.size] : COPY_SIZES) {
      const secondary = await readCopy(readAt, offset);
      if (secondary && (!primary || secondary.sequence > primary.sequence)) return secondary.header;
    }
    return primary?.header;
  });
}
