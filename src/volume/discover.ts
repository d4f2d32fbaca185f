import { hasCode } from '../common/errors.js';
import { isRecord, parseJson } from '../common/json.js';
import { readHeader } from './luks/header.js';
import { LuksVolume } from './luks/luks-volume.js';
import { isUnfinishedFormat, TOKEN_TYPE } from './luks/header-tokens.js';
import { type CommandRunner, commandFailure, runCommand } from './runner.js';
import type { Volume } from './volume.js';
import { ACTIVATING, ACTIVE, getProperties, STAGED } from './zfs/zfs.js';
import { ZfsVolume } from './zfs/zfs-volume.js';

const LUKS = 'crypto_LUKS';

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

/** lsblk repeats what udev found, which is nothing where udev is not running or has not caught up. */
async function probeForLuks(paths: string[], run: CommandRunner): Promise<string[]> {
  if (paths.length === 0) return [];
  const options = ['--cache-file=/dev/null', `--match-token=TYPE=${LUKS}`, '--output=device'];
  const { stdout } = await run({ program: 'blkid', args: [...options, ...paths] });
  return stdout.split('\n').filter(Boolean);
}

/** Goes by type first: a mirror's member or one path of several shows the same header, and must not be written to. */
async function discoverLuks(run: CommandRunner): Promise<Volume[]> {
  const result = await run({ program: 'lsblk', args: ['--json', '--list', '--output', 'PATH,FSTYPE'] });
  if (result.code !== 0) throw commandFailure('list the block devices', result);
  const listing = parseJson(result.stdout || '{}', 'the output of lsblk');
  const devices: unknown[] =
    isRecord(listing) && Array.isArray(listing.blockdevices) ? listing.blockdevices : [];
  const ofType = (type: string | null) =>
    devices.filter(isRecord).flatMap(({ path, fstype }) => (fstype === type ? String(path) : []));
  // A device with several parents, such as an array, is listed once for each.
  const paths = [...new Set([...ofType(LUKS), ...(await probeForLuks(ofType(null), run))])];
  const isOurs = await Promise.all(paths.map(hasOurToken));
  return paths.filter((_, index) => isOurs[index]).map((path) => new LuksVolume(path, run));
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
