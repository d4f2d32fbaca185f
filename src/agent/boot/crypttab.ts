import { join } from 'node:path';
import {
  type CrypttabEntry,
  devicePathOf,
  findCrypttabEntry,
  KEY_SOCKET,
  readCrypttab,
  taggedDevicePath,
} from '../../volume/luks/crypttab.js';
import { attribute, kernelDevices } from '../../volume/luks/device.js';
import { readHeader } from '../../volume/luks/header.js';
import { LuksVolume } from '../../volume/luks/luks-volume.js';
import { checkLink } from '../../volume/luks/place.js';
import { crypttabPath } from '../../volume/luks/system.js';
import { runCommand } from '../../volume/runner.js';
import type { Volume, VolumeState } from '../../volume/volume.js';

export { KEY_SOCKET };

export const luksDevice = ({ name }: Volume) => /^luks:([^]+)/.exec(name)?.[1];

/** systemd opens whatever the line's link points at. A snapshot's ebox would give it the key to yesterday's data. */
class ListedVolume extends LuksVolume {
  override async inspect(): Promise<VolumeState> {
    await checkLink(this.device, this.system);
    return super.inspect();
  }
}

/** A volume that systemd opens, under the name that crypttab gives it. */
export interface BootVolume {
  name: string;
  volume: Volume;
}

/** Read afresh each time, so that an edit needs no restart. */
export class Crypttab {
  constructor(
    readonly path = crypttabPath(),
    private readonly run = runCommand,
    private readonly sysfs = '/sys',
    private readonly root = '/',
  ) {}

  /** The volumes whose key systemd asks us for. */
  async volumes(): Promise<BootVolume[]> {
    const paths = { crypttab: this.path, sysfs: this.sysfs };
    return (await readCrypttab(this.path))
      .filter(({ keyFile }) => keyFile === KEY_SOCKET)
      .map((entry) => ({ name: entry.name, volume: new ListedVolume(devicePathOf(entry), this.run, paths) }));
  }

  /** Whether the device is opened in the initramfs, where kbmd's socket would leave the machine unbootable. */
  async isOpenedEarly(device: string, entry: CrypttabEntry | undefined): Promise<boolean> {
    if (entry?.options.some((option) => ['initramfs', 'x-initrd.attach'].includes(option))) return true;
    const mounts = await this.#stackedOn(device, 'MOUNTPOINTS');
    if (mounts.includes('/') || mounts.includes('/usr')) return true;
    const cmdline = await attribute(this.root, 'proc/cmdline');
    const uuids = [...cmdline.matchAll(/\brd\.luks\.(?:uuid|name)=(?:luks-)?([\da-f-]+)/g)];
    const header = uuids.length > 0 ? await readHeader(device).catch(() => undefined) : undefined;
    // dracut takes the beginning of a UUID too.
    if (uuids.some(([, uuid = '']) => header?.uuid.startsWith(uuid))) return true;
    if (!mounts.includes('[SWAP]')) return false;
    const numbers = await this.#stackedOn(device, 'MAJ:MIN');
    return (await this.#resumeDevices(cmdline)).some((number) => numbers.includes(number));
  }

  /** A column of lsblk, for the device and all that lies on it. */
  async #stackedOn(device: string, column: string): Promise<string[]> {
    const args = ['--noheadings', '--output', column, device];
    const result = await this.run({ program: 'lsblk', args }).catch(() => undefined);
    return result?.stdout.split('\n').flatMap((line) => line.trim() || []) ?? [];
  }

  /** As MAJOR:MINOR: the swap that this boot's initramfs tried to resume from, and those that are named for that. */
  async #resumeDevices(cmdline: string): Promise<string[]> {
    const setting = await attribute(this.root, 'etc/initramfs-tools/conf.d/resume');
    const names = [/(?:^|\s)resume=(\S+)/.exec(cmdline), /^RESUME=["']?([^\s"']+)/m.exec(setting)];
    const numbers = [await attribute(this.sysfs, 'power/resume')];
    for (const name of names.flatMap((match) => match?.[1] ?? []))
      for (const folder of await kernelDevices(taggedDevicePath(name) ?? join('/', name), this.sysfs))
        numbers.push(await attribute(folder, 'dev'));
    return numbers;
  }

  /** The volume's line, whatever its key file. */
  async entryFor(volume: Volume): Promise<CrypttabEntry | undefined> {
    const device = luksDevice(volume);
    if (device === undefined) return undefined;
    // A disk that is missing, or whose header is detached, still has its line.
    const header = await readHeader(device).catch(() => undefined);
    return findCrypttabEntry(device, header?.uuid, this.path);
  }
}
