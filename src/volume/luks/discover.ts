import { hasCode } from '../../common/errors.js';
import { isRecord, parseJson } from '../../common/json.js';
import { type CommandRunner, commandFailure } from '../runner.js';
import type { Findings } from '../volume.js';
import { readHeader } from './header.js';
import { isUnfinishedFormat, TOKEN_TYPE } from './header-tokens.js';
import { LuksVolume } from './luks-volume.js';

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
export async function discoverLuks(run: CommandRunner): Promise<Findings> {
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
  const volumes = paths.filter((_, index) => isOurs[index]).map((path) => new LuksVolume(path, run));
  return { volumes, copies: [] };
}
