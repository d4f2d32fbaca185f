import { LUKS_TYPE, listBlockDevices } from '../../volume/luks/block-devices.js';
import { type CrypttabEntry, devicePathOf, readCrypttab } from '../../volume/luks/crypttab.js';
import { discoverLuks } from '../../volume/luks/discover.js';
import { systemOf } from '../../volume/luks/system.js';
import { resolveVolume } from '../../volume/resolve.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { type Crypttab, luksDevice } from '../boot/crypttab.js';
import { eboxesOf } from '../keys/volume-keys.js';
import type { Machine } from './machine.js';

/** A LUKS volume that is opened in the initramfs. */
export interface EarlyVolume {
  volume: Volume;
  /** Its line in crypttab. dracut needs none. */
  entry: CrypttabEntry | undefined;
  isEnrolled: boolean;
  /** Why it could not be read. */
  error?: unknown;
}

/** Those among the machine's disks, crypttab's lines and the `known` volumes, whose names are kept. */
export async function earlyVolumes(
  crypttab: Crypttab,
  machine: Machine,
  known: Volume[] = [],
): Promise<EarlyVolume[]> {
  // Other checks tell if these cannot be read.
  const lines = await readCrypttab(crypttab.path).catch(() => []);
  const disks = await listBlockDevices(systemOf(machine.run)).catch(() => []);
  const paths = [
    ...disks.filter(({ contentType }) => contentType === LUKS_TYPE).map(({ path }) => path),
    ...lines.map(devicePathOf),
  ];
  const early: EarlyVolume[] = [];
  for (const volume of await withoutRepeats([
    ...known,
    ...paths.map((path) => resolveVolume(`luks:${path}`)),
  ])) {
    const device = luksDevice(volume);
    const entry = await crypttab.entryFor(volume).catch(() => undefined);
    if (device === undefined || !(await crypttab.early.includes(device, entry))) continue;
    // Without udev a line's link is missing, and its disk has been found by another name.
    if (entry && early.some((other) => other.entry?.name === entry.name)) continue;
    const state = await volume.inspect().then(
      (found) => ({ isEnrolled: eboxesOf(found).length > 0 }),
      (error: unknown) => ({ isEnrolled: false, error }),
    );
    early.push({ volume, entry, ...state });
  }
  return early;
}

/** The `listed` volumes and the enrolled early ones, since a root that misses a new card or holder is lost. */
export async function withEarlyVolumes(
  listed: Volume[],
  crypttab: Crypttab,
  machine: Machine,
): Promise<Volume[]> {
  // The search tells a volume from its copies, and knows ours even when it is too damaged to be read.
  const { volumes, copies } = await discoverLuks(machine.run, { crypttab: crypttab.path });
  const ours = (await earlyVolumes(crypttab, machine, volumes)).filter(
    ({ volume, isEnrolled }) =>
      volumes.includes(volume) || (isEnrolled && !copies.some(({ name }) => name === volume.name)),
  );
  return withoutRepeats([...listed, ...ours.map(({ volume }) => volume)]);
}

export const hasPassphrase = async (volume: Volume) =>
  (await volume.otherWaysIn()).some((way) => way.startsWith('key slot'));
