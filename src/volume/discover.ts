import { hasCode } from '../common/errors.js';
import { isRecord, parseJson } from '../common/json.js';
import { readHeader } from './luks/header.js';
import { LuksVolume } from './luks/luks-volume.js';
import { isUnfinishedFormat, TOKEN_TYPE } from './luks/tokens.js';
import { type CommandRunner, commandFailure, runCommand } from './runner.js';
import type { Volume } from './volume.js';
import { ACTIVATING, ACTIVE, getProperties, STAGED } from './zfs/zfs.js';
import { ZfsVolume } from './zfs/zfs-volume.js';

async function hasOurToken(path: string): Promise<boolean> {
  try {
    const header = await readHeader(path);
    if (!header || isUnfinishedFormat(header)) return false;
    return [...header.tokens.values()].some(({ type }) => type === TOKEN_TYPE);
  } catch (error) {
    // One failing disk must not hide the rest. Lacking permission would hide them all, so that is reported.
    if (hasCode(error, 'VolumeAccess')) throw error;
    return false;
  }
}

async function discoverLuks(run: CommandRunner): Promise<Volume[]> {
  const result = await run({ program: 'lsblk', args: ['--json', '--list', '--output', 'PATH,FSTYPE'] });
  if (result.code !== 0) throw commandFailure('list the block devices', result);
  const listing = parseJson(result.stdout || '{}', 'the output of lsblk');
  const devices: unknown[] =
    isRecord(listing) && Array.isArray(listing.blockdevices) ? listing.blockdevices : [];
  // A device with several parents, such as an array, is listed once for each.
  const paths = new Set(
    devices.filter(isRecord).flatMap(({ path, fstype }) => (fstype === 'crypto_LUKS' ? String(path) : [])),
  );
  const found = await Promise.all(
    [...paths].map(async (path) => ((await hasOurToken(path)) ? [new LuksVolume(path, run)] : [])),
  );
  return found.flat();
}

async function discoverZfs(run: CommandRunner): Promise<Volume[]> {
  const flags = ['-s', 'local,received', '-t', 'filesystem,volume'];
  const marked = [...((await getProperties(run, [ACTIVE, STAGED, ACTIVATING], flags, []))?.keys() ?? [])];
  if (marked.length === 0) return [];
  const roots = await getProperties(run, ['encryptionroot'], [], marked);
  // If one has just gone there is no answer, and each volume speaks for itself.
  const names = marked.filter((name) => !roots || roots.get(name)?.get('encryptionroot') === name);
  return names.sort().map((name) => new ZfsVolume(name, run));
}

/** LUKS devices with a token of ours, then imported datasets with an ebox of their own, parents first. */
export async function discoverVolumes(run: CommandRunner = runCommand): Promise<Volume[]> {
  const noneIfMissing = (error: unknown) => {
    if (hasCode(error, 'ProgramMissing', 'NoZfsModule')) return [];
    throw error;
  };
  return (
    await Promise.all([discoverLuks(run).catch(noneIfMissing), discoverZfs(run).catch(noneIfMissing)])
  ).flat();
}
