// From the path that somebody gave to the devices that are read and written.
import { isAbsolute } from 'node:path';
import { hasCode, KbmError } from '../../common/errors.js';
import { type BlockDevice, LUKS_TYPE, listBlockDevices } from './block-devices.js';
import { isSharedLink, judge, NAME_BY_PATH, noOriginal } from './copies.js';
import type { Mapping, Place } from './cryptsetup.js';
import {
  type CrypttabEntry,
  devicePathOf,
  findCrypttabEntry,
  headerOf,
  mappingOf,
  namesDevice,
  readCrypttab,
  tagLinkOf,
} from './crypttab.js';
import { exists, isSameDevice, kernelDevices, readDevice } from './device.js';
import type { System } from './system.js';

/** Anybody may enrol an image of their own, and crypttab is often for root's eyes alone. */
export function readLines({ crypttab }: System): Promise<CrypttabEntry[]> {
  return readCrypttab(crypttab).catch((error: unknown) => {
    if (error instanceof Error && hasCode(error.cause, 'EACCES')) return [];
    throw error;
  });
}

/** How a device stands among those with its UUID. Undefined for an image, or where udev has not looked. */
async function findStanding(path: string, system: System) {
  if ((await kernelDevices(path, system.sysfs)).length === 0) return undefined;
  // A boot does not fail for want of lsblk. The search for volumes reports it.
  const devices = await listBlockDevices(system).catch((error: unknown): BlockDevice[] => {
    if (hasCode(error, 'ProgramMissing')) return [];
    throw error;
  });
  const luks = devices.filter(({ contentType }) => contentType === LUKS_TYPE);
  const matches = await Promise.all(luks.map((each) => isSameDevice(each.path, path, system.sysfs)));
  const device = luks[matches.indexOf(true)];
  if (!device?.uuid) return undefined;
  const group = luks.filter(({ uuid }) => uuid === device.uuid);
  const verdict = await judge(device.uuid, group, await readLines(system), system);
  return { device, uuid: device.uuid, group, verdict };
}

/** udev points a link such as /dev/disk/by-uuid/... at any one of the devices that claim it, perhaps a copy. */
async function followLink(path: string, system: System): Promise<{ volume: string; misleads?: string }> {
  const link = tagLinkOf(path);
  const standing = link && (await findStanding(path, system));
  if (!standing) return { volume: path };
  const { device, uuid, group, verdict } = standing;
  if (!isSharedLink(link, group)) return { volume: device.path };
  if (!verdict.original) throw noOriginal(uuid, verdict);
  if (verdict.original === device) return { volume: device.path };
  const misleads = `${device.path}, which is ${verdict.copies.get(device) ?? 'a clone'}`;
  return { volume: verdict.original.path, misleads };
}

/** For a path that another program is going to open, and so will take as it points. */
export async function checkLink(path: string, system: System): Promise<void> {
  const { volume, misleads } = await followLink(path, system);
  if (misleads)
    throw new KbmError('AmbiguousVolume', `${path} points at ${misleads}, and not at ${volume}`, {
      hint: `${NAME_BY_PATH}.`,
    });
}

async function detachedPlace(line: CrypttabEntry, header: string, { crypttab }: System): Promise<Place> {
  const about = `the header that ${crypttab} gives "${line.name}"`;
  // systemd mounts the file system of header=PATH:DEVICE read-only and for a moment, so no key could be changed there.
  if (!isAbsolute(header) || /:(\/|(PART)?(UUID|LABEL)=)/.test(header))
    throw new KbmError('BadVolume', `${about} is not a plain path: ${header}`, {
      hint: 'Keep its file system mounted, and give header= the full path.',
    });
  if (!(await exists(header)))
    throw new KbmError('VolumeNotFound', `${about} is not at ${header}`, {
      hint: 'Attach or mount what holds it. The data cannot be read without it.',
    });
  const data = devicePathOf(line);
  // The header alone would pass every check.
  await readDevice(data, () => Promise.resolve());
  return { data, header };
}

/** A volume with a detached header is found by either of its two paths. */
export async function locate(path: string, system: System): Promise<Place> {
  const { volume } = await followLink(path, system);
  for (const line of await readLines(system)) {
    const header = headerOf(line);
    if (header !== undefined && (await namesDevice(line, volume, system.sysfs)))
      return detachedPlace(line, header, system);
  }
  return { data: volume, header: volume };
}

/** The name and flags that the system itself would give the device. A copy never takes its original's. */
export async function chooseMapping({ data }: Place, uuid: string, system: System): Promise<Mapping> {
  const line = await findCrypttabEntry(data, uuid, system.crypttab);
  const standing = await findStanding(data, system);
  // An image whose UUID leads to a disk is a copy of that disk.
  if (
    line &&
    !standing &&
    !(await namesDevice(line, data, system.sysfs)) &&
    (await exists(devicePathOf(line)))
  )
    return { name: `luks-${uuid}-image`, flags: [] };
  const { device, verdict, group = [] } = standing ?? {};
  const isCopy = device && verdict?.copies.has(device) && !verdict.rivals.includes(device);
  if (line && !(isCopy && isSharedLink(tagLinkOf(line.device), group))) return mappingOf(line);
  return { name: isCopy ? `luks-${uuid}-${device.kernelName}` : `luks-${uuid}`, flags: [] };
}
