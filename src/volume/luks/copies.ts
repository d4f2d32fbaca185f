// Of the devices that show one LUKS header, which are volumes and which are copies.
import { KbmError } from '../../common/errors.js';
import { type BlockDevice, describeCopies, mappingNames } from './block-devices.js';
import { type CrypttabEntry, KEY_SOCKET, namesDevice, tagLinkOf } from './crypttab.js';
import type { System } from './system.js';

export interface Verdict {
  volumes: BlockDevice[];
  /** Each with what completes "it is ...". */
  copies: Map<BlockDevice, string>;
  /** The volume that the header's UUID stands for. */
  original: BlockDevice | undefined;
  /** Clones that nothing tells apart. They are among the copies. */
  rivals: BlockDevice[];
}

const paths = (devices: BlockDevice[]) => devices.map(({ path }) => path).join(' and ');

/** A UUID or label is the header's, so every copy has it. A partition's may be unique, or cloned with its disk. */
export function isSharedLink(link: string | undefined, group: BlockDevice[]): boolean {
  if (link === undefined) return false;
  return !link.includes('/by-part') || group.filter(({ links }) => links.includes(link)).length > 1;
}

async function gatherFacts(group: BlockDevice[], lines: CrypttabEntry[], system: System) {
  const unique = lines.filter((line) => !isSharedLink(tagLinkOf(line.device), group));
  const descriptions = await describeCopies(group, system);
  return Promise.all(
    group.map(async (device, position) => {
      const naming = await Promise.all(unique.map((line) => namesDevice(line, device.path, system.sysfs)));
      const own = unique.filter((_, index) => naming[index]);
      return {
        device,
        isListed: own.length > 0,
        isNamed: own.some(({ keyFile }) => keyFile === KEY_SOCKET),
        mappings: await mappingNames(device, system),
        description: descriptions[position],
      };
    }),
  );
}

/** `group` is every device with this UUID. One that crypttab gives to kbm by a path of its own is always a volume. */
export async function judge(
  uuid: string,
  group: BlockDevice[],
  lines: CrypttabEntry[],
  system: System,
): Promise<Verdict> {
  const facts = await gatherFacts(group, lines, system);
  const links = group.flatMap((device) => device.links).filter((link) => isSharedLink(link, group));
  const sharedNames = lines
    .filter((line) => links.includes(tagLinkOf(line.device) ?? ''))
    .map(({ name }) => name);
  const named = facts.filter(({ isNamed }) => isNamed);
  const unnamed = facts.filter(({ isNamed, description }) => !isNamed && !description);
  const isSettled = named.some(({ description }) => !description) && sharedNames.length === 0;
  const candidates = isSettled || unnamed.length === 0 ? named.filter((each) => !each.description) : unnamed;
  const usualNames = [...sharedNames, `luks-${uuid}`];
  const original = [
    candidates,
    candidates.filter(({ isListed }) => isListed && sharedNames.length === 0),
    candidates.filter(({ mappings }) => mappings.some((name) => usualNames.includes(name))),
    candidates.filter(({ mappings }) => mappings.length > 0),
  ].find((chosen) => chosen.length === 1)?.[0]?.device;
  const volumes = facts
    .filter(({ device, isNamed }) => isNamed || device === original)
    .map(({ device }) => device);
  const rivals = original || isSettled ? [] : unnamed.map(({ device }) => device);
  const clone = rivals.length > 0 ? `one of ${rivals.length} clones` : `a clone of ${paths(volumes)}`;
  const copies = facts
    .filter(({ device }) => !volumes.includes(device))
    .map(({ device, description }) => [device, description ?? clone] as const);
  return { volumes, copies: new Map(copies), original, rivals };
}

export const NAME_BY_PATH =
  'Name the volume in crypttab by a path that only it has, such as /dev/VG/LV or a link in /dev/disk/by-id';

/** For a verdict with no original. */
export function noOriginal(uuid: string, { copies, rivals, volumes }: Verdict): KbmError {
  const clones = rivals.length > 0 ? rivals : volumes;
  if (clones.length > 1)
    return new KbmError(
      'AmbiguousVolume',
      `${paths(clones)} have the same LUKS UUID, ${uuid}, and nothing tells which is meant`,
      { hint: `${NAME_BY_PATH}, or open it with 'kbmadm unlock DEVICE', or detach the clone.` },
    );
  const found = [...copies].map(([{ path }, description]) => `${path} is ${description}`);
  return new KbmError(
    'OnlyCopies',
    [`the volume with the LUKS UUID ${uuid} is not here`, ...found].join('; '),
    {
      hint: "Assemble or activate the volume. To open a copy instead, name it: 'kbmadm unlock DEVICE'. If a snapshot is the one in use, name it in crypttab as /dev/VG/LV.",
    },
  );
}
