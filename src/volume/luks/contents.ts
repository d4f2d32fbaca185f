import { printable } from '../../common/text.js';
import { type CommandRunner, commandFailure } from '../runner.js';
import type { VolumeState } from '../volume.js';
import { measure, type ReadAt, readDevice } from './device.js';
import { isLuks1, PRIMARY_MAGIC } from './header.js';

const MIB = 1024 * 1024;
/** Read in full at each end, so all of a device of up to twice this. */
const END_BYTES = 32 * MIB;
const SAMPLES = 256;
const SAMPLE_BYTES = 64 * 1024;
const BLKID = { found: 0, nothing: 2, ambiguous: 8 };

async function looksZeroed(readAt: ReadAt): Promise<boolean> {
  const size = await measure(readAt);
  const zeroes = Buffer.alloc(MIB);
  const isZero = async (offset: number, length: number) => {
    const bytes = await readAt(offset, length);
    return bytes.equals(zeroes.subarray(0, bytes.length));
  };
  const head = Math.min(size, END_BYTES);
  const tail = Math.max(head, size - END_BYTES);
  for (let offset = 0; offset < head; offset += MIB) if (!(await isZero(offset, MIB))) return false;
  for (let offset = tail; offset < size; offset += MIB) if (!(await isZero(offset, MIB))) return false;
  const step = Math.max(SAMPLE_BYTES, Math.floor((tail - head) / SAMPLES));
  for (let offset = head; offset < tail; offset += step)
    if (!(await isZero(offset, SAMPLE_BYTES))) return false;
  return true;
}

async function findSignature(path: string, run: CommandRunner): Promise<string | undefined> {
  const result = await run({ program: 'blkid', args: ['--probe', '--output', 'export', path] });
  if (result.code === BLKID.ambiguous) return 'the signatures of several file systems';
  if (result.code !== BLKID.found && result.code !== BLKID.nothing)
    throw commandFailure(`probe ${path}`, result);
  // An empty partition is "found" too, with only the fields of its entry in the table.
  const field = (name: string) => new RegExp(`^${name}=(.+)$`, 'm').exec(result.stdout)?.[1];
  const [type, table] = [field('TYPE'), field('PTTYPE')];
  if (type) return `${field('USAGE') === 'filesystem' ? 'a file system' : 'data'} (${printable(type)})`;
  return table && `a partition table (${printable(table)})`;
}

async function describeLuks(readAt: ReadAt): Promise<string | undefined> {
  if (!(await readAt(0, PRIMARY_MAGIC.length)).equals(PRIMARY_MAGIC)) return undefined;
  return (await isLuks1(readAt))
    ? 'a LUKS1 volume, not LUKS2 (see cryptsetup convert)'
    : 'a damaged LUKS2 header';
}

/** For a device with no LUKS2 header. Data with no signature, such as plain dm-crypt, is still somebody's data. */
export async function describeContents(path: string, run: CommandRunner): Promise<VolumeState> {
  const description =
    (await readDevice(path, describeLuks)) ??
    (await findSignature(path, run)) ??
    ((await readDevice(path, looksZeroed)) ? undefined : 'data of an unknown kind');
  return {
    contents: description ? 'other' : 'blank',
    description: description ?? 'nothing',
    foreign: [],
    untidy: false,
  };
}
