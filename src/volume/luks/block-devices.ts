// What the kernel, udev and LVM know of how block devices are stacked.
import { join } from 'node:path';
import { hasCode } from '../../common/errors.js';
import { isRecord, parseJson } from '../../common/json.js';
import { commandFailure } from '../runner.js';
import { taggedDevicePath } from './crypttab.js';
import { attribute, list } from './device.js';
import { readHeader } from './header.js';
import type { System } from './system.js';

export interface BlockDevice {
  path: string;
  kernelName: string;
  /** As udev found them. It passes over LVM's inner devices, and finds nothing where it is not running. */
  contentType: string | undefined;
  uuid: string | undefined;
  /** The links by UUID and label that it has a claim to. Each points at only one of the devices that claim it. */
  links: string[];
  /** If it is a partition. */
  disk?: BlockDevice | undefined;
}

export const LUKS_TYPE = 'crypto_LUKS';
const TAGS = ['UUID', 'LABEL', 'PARTUUID', 'PARTLABEL'];
/** LVM forbids this in the names that people give. A leg that is being attached or split off has nothing above it. */
const LEG_NAME = /_[rm]image_\d\w*$/;
/** An LV's UUID has a suffix such as `-real` only if the device is a layer of LVM's own. */
const INNER_LV_UUID = /^LVM-\w{64}-/;

const text = (value: unknown) => (typeof value === 'string' && value !== '' ? value : undefined);
const records = (value: unknown, key: string) =>
  isRecord(value) && Array.isArray(value[key]) ? value[key].filter(isRecord) : [];

export async function listBlockDevices({ run }: System): Promise<BlockDevice[]> {
  const columns = ['PATH', 'KNAME', 'PKNAME', 'TYPE', 'FSTYPE', ...TAGS].join();
  const result = await run({ program: 'lsblk', args: ['--json', '--list', '--output', columns] });
  if (result.code !== 0) throw commandFailure('list the block devices', result);
  const devices = new Map<string, BlockDevice>();
  const disks = new Map<string, string>();
  // A device with several parents, such as an array, is listed once for each.
  for (const row of records(parseJson(result.stdout || '{}', 'the output of lsblk'), 'blockdevices')) {
    const kernelName = String(row.kname);
    if (row.type === 'part' && !kernelName.startsWith('dm-')) disks.set(kernelName, String(row.pkname));
    devices.set(kernelName, {
      path: String(row.path),
      kernelName,
      contentType: text(row.fstype),
      uuid: text(row.uuid),
      links: TAGS.flatMap((tag) => taggedDevicePath(`${tag}=${text(row[tag.toLowerCase()]) ?? ''}`) ?? []),
    });
  }
  return [...devices].map(([name, device]) => ({ ...device, disk: devices.get(disks.get(name) ?? '') }));
}

/** Both are empty unless device-mapper made the device. */
async function mapperFacts(kernelName: string, { sysfs }: System) {
  const folder = join(sysfs, 'class/block', kernelName, 'dm');
  const [name, uuid] = await Promise.all([attribute(folder, 'name'), attribute(folder, 'uuid')]);
  return { name, uuid, path: name ? `/dev/mapper/${name}` : `/dev/${kernelName}` };
}

/** The devices straight above (`holders`) or below (`slaves`). */
async function neighbours(kernelName: string, side: 'holders' | 'slaves', system: System) {
  const names = await list(join(system.sysfs, 'class/block', kernelName, side));
  return Promise.all(names.map((name) => mapperFacts(name, system)));
}

const isMapping = ({ uuid }: { uuid: string }) => uuid.startsWith('CRYPT-');

/** The names under which cryptsetup has opened it. */
export async function mappingNames(device: BlockDevice, system: System): Promise<string[]> {
  return (await neighbours(device.kernelName, 'holders', system)).filter(isMapping).map(({ name }) => name);
}

/** Its signature, or its disk's, says that it belongs to an array or a multipath device, even if that is not set up. */
export const isMember = ({ contentType, disk }: BlockDevice) =>
  [contentType, disk?.contentType].some((type) => /(raid|mpath)_member$/.test(type ?? ''));

type LogicalVolumes = Record<string, unknown>[];

/** Only LVM's metadata tells a thin snapshot from its origin. Without lvs the two are taken for clones. */
async function listLogicalVolumes({ run }: System): Promise<LogicalVolumes> {
  const args = ['--readonly', '--reportformat=json', '--options=lv_dm_path,vg_name,lv_name,origin'];
  const result = await run({ program: 'lvs', args }).catch((error: unknown) => {
    if (!hasCode(error, 'ProgramMissing')) throw error;
  });
  const report = parseJson(result?.stdout || '{}', 'the output of lvs');
  return records(report, 'report').flatMap((part) => records(part, 'lv'));
}

/** Ends the description of a thin snapshot that may be a volume in its own right. */
export const ORIGIN_UNSEEN = ', which is not active';

async function thinOrigin(device: BlockDevice, volumes: LogicalVolumes): Promise<string | undefined> {
  const own = volumes.find((lv) => lv.lv_dm_path === device.path);
  const origin = volumes.find((lv) => lv.vg_name === own?.vg_name && lv.lv_name === own?.origin);
  if (!origin) return undefined;
  const path = String(origin.lv_dm_path);
  // One that was made from a template, and then formatted, is no copy. An inactive origin cannot show that.
  return readHeader(path).then(
    (header) => (header?.uuid === device.uuid ? path : undefined),
    () => `${path}${ORIGIN_UNSEEN}`,
  );
}

async function describeCopy(
  device: BlockDevice,
  system: System,
  lvs: () => Promise<LogicalVolumes>,
): Promise<string | undefined> {
  const { name, uuid } = await mapperFacts(device.kernelName, system);
  if (uuid.startsWith('LVM-') && (INNER_LV_UUID.test(uuid) || LEG_NAME.test(name)))
    return 'an inner part of an LVM volume';
  const whole = (await neighbours(device.kernelName, 'holders', system)).find((holder) => !isMapping(holder));
  if (whole) return `${whole.uuid.startsWith('mpath-') ? 'a path to' : 'a part of'} ${whole.path}`;
  const ofDisk = device.disk && (await describeCopy(device.disk, system, lvs));
  if (ofDisk) return `a partition of ${ofDisk}`;
  if (isMember(device)) return 'a member of an array or multipath device that is not set up';
  const below = await neighbours(device.kernelName, 'slaves', system);
  // An origin lies on a snapshot's store too while the two merge, so the store has to be this device's own.
  if (below.some((each) => each.uuid === `${uuid}-cow`)) return 'an LVM snapshot';
  const origin =
    below.some((each) => each.uuid.endsWith('-tpool')) && (await thinOrigin(device, await lvs()));
  return origin ? `a thin LVM snapshot of ${origin}` : undefined;
}

/** Completes "it is ..." for each snapshot, and each part of another device. Undefined for a device in its own right. */
export function describeCopies(devices: BlockDevice[], system: System): Promise<(string | undefined)[]> {
  let volumes: Promise<LogicalVolumes> | undefined;
  const lvs = () => (volumes ??= listLogicalVolumes(system));
  return Promise.all(devices.map((device) => describeCopy(device, system, lvs)));
}
