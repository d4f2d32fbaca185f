import { join } from 'node:path';
import { hasCode, KbmError, toError } from '../../common/errors.js';
import type { CommandRunner } from '../runner.js';
import type { Copy, Findings } from '../volume.js';
import { type BlockDevice, isMember, LUKS_TYPE, listBlockDevices, ORIGIN_UNSEEN } from './block-devices.js';
import { judge, noOriginal } from './copies.js';
import type { Place } from './cryptsetup.js';
import {
  type CrypttabEntry,
  devicePathOf,
  headerOf,
  KEY_SOCKET,
  namesDevice,
  tagLinkOf,
} from './crypttab.js';
import { exists, list, readDevice } from './device.js';
import { isLuks1, readHeader } from './header.js';
import { isUnfinishedFormat, TOKEN_TYPE } from './header-tokens.js';
import { LuksVolume } from './luks-volume.js';
import { readLines } from './place.js';
import { type System, type SystemPaths, systemOf } from './system.js';

/** Stays in sight, and answers every question with its trouble. */
class TroubledVolume extends LuksVolume {
  constructor(
    path: string,
    system: System,
    private readonly trouble: Error,
  ) {
    super(path, system.run, system);
  }

  protected override place(): Promise<Place> {
    return Promise.reject(this.trouble);
  }
}

/** A volume by its path, before it is matched with crypttab. */
interface Sighting {
  path: string;
  /** The links by UUID or label that stand for it. */
  links: string[];
  trouble?: Error | undefined;
}

const uuidLink = (uuid: string) => `/dev/disk/by-uuid/${uuid}`;

async function uuidIfOurs(path: string): Promise<string | undefined> {
  const header = await readHeader(path);
  if (!header || isUnfinishedFormat(header)) return undefined;
  return [...header.tokens.values()].some(({ type }) => type === TOKEN_TYPE) ? header.uuid : undefined;
}

/** The device with its header's UUID, if the header is ours, or may be because it cannot be read. */
async function examine(device: BlockDevice): Promise<BlockDevice | undefined> {
  const unreadable = device.contentType === LUKS_TYPE ? device : undefined;
  try {
    const uuid = await uuidIfOurs(device.path);
    if (uuid) return { ...device, uuid, links: [...device.links, uuidLink(uuid)] };
    return (await readHeader(device.path)) || (await readDevice(device.path, isLuks1))
      ? undefined
      : unreadable;
  } catch (error) {
    // Lacking permission would hide every volume. What has gone since it was listed is for crypttab to miss.
    if (hasCode(error, 'VolumeAccess') && unreadable) throw error;
    return hasCode(error, 'VolumeNotFound') ? undefined : unreadable;
  }
}

/** lsblk repeats what udev found, which is nothing where udev is not running or has not caught up. */
async function probeUnknown(devices: BlockDevice[], { run }: System): Promise<BlockDevice[]> {
  const paths = devices.filter(({ contentType }) => !contentType).map(({ path }) => path);
  if (paths.length === 0) return devices;
  const options = ['--cache-file=/dev/null', '--match-tag=TYPE'];
  const { stdout } = await run({ program: 'blkid', args: [...options, ...paths] });
  const types = new Map([...stdout.matchAll(/^(.+): TYPE="(.+)"/gm)].map(([, path, type]) => [path, type]));
  return devices.map((device) => ({ ...device, contentType: device.contentType ?? types.get(device.path) }));
}

async function searchDevices(lines: CrypttabEntry[], system: System) {
  const devices = await probeUnknown(await listBlockDevices(system), system);
  const suspects = devices.filter((device) => device.contentType === LUKS_TYPE || isMember(device));
  const groups = new Map<string, BlockDevice[]>();
  for (const device of await Promise.all(suspects.map(examine))) {
    const uuid = device?.uuid ?? device?.path;
    if (device && uuid) groups.set(uuid, [...(groups.get(uuid) ?? []), device]);
  }
  const sightings: Sighting[] = [];
  const copies: Copy[] = [];
  for (const [uuid, group] of groups) {
    const verdict = await judge(uuid, group, lines, system);
    for (const device of verdict.volumes)
      sightings.push({ path: device.path, links: device === verdict.original ? device.links : [] });
    for (const [{ path }, description] of verdict.copies) copies.push({ name: `luks:${path}`, description });
    // A snapshot or a pool can outlive a volume that was removed on purpose. The members of an array cannot, nor
    // can a thin snapshot whose origin is only inactive.
    const isMissed = group.some(
      (each) => isMember(each) || verdict.copies.get(each)?.endsWith(ORIGIN_UNSEEN),
    );
    if (verdict.rivals.length > 0 || (verdict.volumes.length === 0 && isMissed)) {
      const links = group.flatMap((device) => device.links);
      sightings.push({ path: uuidLink(uuid), links, trouble: noOriginal(uuid, verdict) });
    }
  }
  return { sightings, copies };
}

/** Without its tools the search cannot tell a volume from a copy, so whatever has our token is in trouble. */
async function searchBlindly(error: unknown, { sysfs, devices }: System) {
  if (!hasCode(error, 'ProgramMissing')) throw error;
  const sightings: Sighting[] = [];
  for (const name of await list(join(sysfs, 'class/block'))) {
    const path = join(devices, name.replaceAll('!', '/'));
    const uuid = await uuidIfOurs(path).catch(() => undefined);
    if (uuid) sightings.push({ path, links: [uuidLink(uuid)], trouble: toError(error) });
  }
  return { sightings, copies: [] };
}

function missingDisk(line: CrypttabEntry, { crypttab }: System): KbmError {
  return new KbmError(
    'VolumeNotFound',
    `"${line.name}" in ${crypttab} is missing: there is no ${line.device}`,
    {
      hint: 'Attach or activate it. If it is gone for good, take out its line.',
    },
  );
}

/** Adds what crypttab says is ours and no device shows: a disk that is missing or wiped, an image, a detached header. */
async function addListed(found: Sighting[], line: CrypttabEntry, system: System): Promise<Sighting[]> {
  const [path, header] = [devicePathOf(line), headerOf(line)];
  const link = tagLinkOf(line.device) ?? '';
  const matches = await Promise.all(
    found.map(async (each) => each.links.includes(link) || namesDevice(line, each.path, system.sysfs)),
  );
  if (header === undefined && matches.includes(true)) return found;
  const isOurs = line.keyFile === KEY_SOCKET || (header && (await uuidIfOurs(header).catch(() => undefined)));
  if (!isOurs) return found;
  const trouble = (await exists(path)) ? undefined : missingDisk(line, system);
  // A header on a device of its own is listed under the name of its data.
  return [...found.filter((_, index) => !matches[index]), { path, links: [], trouble }];
}

/** The devices with a token of ours, and whatever else crypttab gives to kbm. */
export async function discoverLuks(run: CommandRunner, paths: SystemPaths = {}): Promise<Findings> {
  const system = systemOf(run, paths);
  const lines = await readLines(system);
  const searched = await searchDevices(lines, system).catch((error: unknown) => searchBlindly(error, system));
  let { sightings } = searched;
  for (const line of lines) sightings = await addListed(sightings, line, system);
  const volumes = sightings.map(({ path, trouble }) =>
    trouble ? new TroubledVolume(path, system, trouble) : new LuksVolume(path, run, paths),
  );
  return { volumes, copies: searched.copies };
}
