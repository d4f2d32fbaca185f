import { join } from 'node:path';
import { type CrypttabEntry, taggedDevicePath } from '../../volume/luks/crypttab.js';
import { attribute, kernelDevices, list } from '../../volume/luks/device.js';
import { readHeader } from '../../volume/luks/header.js';
import type { CommandRunner } from '../../volume/runner.js';
import { DRACUT, findGenerator, type Generator, GENERATORS, INITRAMFS_TOOLS } from './generators.js';
import { Machine } from './machine.js';

/** The devices that this machine's initramfs opens, by the rules of its generator. */
export class EarlyDevices {
  constructor(
    private readonly run: CommandRunner,
    private readonly sysfs: string,
    private readonly root: string,
  ) {}

  /** Undefined if this machine has neither. */
  generator(): Promise<Generator | undefined> {
    return findGenerator(new Machine(this.root, this.run)).catch(() => undefined);
  }

  /** Whether the image opens only what has a line in crypttab. cryptopts= takes the place of all lines. */
  async needLines(): Promise<boolean> {
    const cmdline = await attribute(this.root, 'proc/cmdline');
    return (await this.generator()) === INITRAMFS_TOOLS && !/(^|\s)cryptopts=\S/.test(cmdline);
  }

  /**
   * Whether the device may be opened in the initramfs, where kbmd's socket would leave the machine unbootable.
   * So dracut is taken to be host-only, and an unknown generator to open what either would.
   */
  async includes(device: string, entry: CrypttabEntry | undefined): Promise<boolean> {
    const generator = await this.generator();
    const generators = generator ? [generator] : GENERATORS;
    if (generators.some(({ earlyOptions }) => earlyOptions.some((option) => entry?.options.includes(option))))
      return true;
    const mounts = await this.#mountsOn(device);
    if (generators.some(({ earlyMounts }) => mounts.some((mount) => earlyMounts.test(mount)))) return true;
    const cmdline = await attribute(this.root, 'proc/cmdline');
    if (generators.includes(DRACUT) && (await this.#dracutOpens(device, entry, cmdline))) return true;
    const sources = [...cmdline.matchAll(/\bcryptopts=(?:\S*,)?source=([^\s,]+)/g)];
    if (await this.#holdsAny(device, await this.#numbersOf(sources.map(([, source = '']) => source))))
      return true;
    return mounts.includes('[SWAP]') && this.#holdsAny(device, await this.#resumeDevices(cmdline));
  }

  async #dracutOpens(device: string, entry: CrypttabEntry | undefined, cmdline: string): Promise<boolean> {
    const uuids = [...cmdline.matchAll(/\brd\.luks\.(?:uuid|name)=(?:luks-)?([\da-f-]+)/g)];
    const header = uuids.length > 0 ? await readHeader(device).catch(() => undefined) : undefined;
    // dracut takes the beginning of a UUID too.
    if (uuids.some(([, uuid = '']) => header?.uuid.startsWith(uuid))) return true;
    // A swap that is off now will be on when a later image is built. One that each boot makes anew is left out.
    const names = (await attribute(this.root, 'etc/fstab')).split('\n').flatMap((line) => {
      const [name = '', , type, options = ''] = line.trim().split(/\s+/);
      const isSwap = type === 'swap' && !options.includes('noauto') && !entry?.options.includes('swap');
      return !name.startsWith('#') && (isSwap || options.includes('x-initrd.mount')) ? name : [];
    });
    if (entry && names.includes(`/dev/mapper/${entry.name}`)) return true;
    return this.#holdsAny(device, await this.#numbersOf(names));
  }

  /** A column of lsblk, for the device and all that lies on it. */
  async #stackedOn(device: string, column: string): Promise<string[]> {
    const args = ['--noheadings', '--output', column, device];
    const result = await this.run({ program: 'lsblk', args }).catch(() => undefined);
    return result?.stdout.split('\n').flatMap((line) => line.trim() || []) ?? [];
  }

  /** lsblk shows the mount points of a btrfs on only one of its members. */
  async #mountsOn(device: string): Promise<string[]> {
    const mounts = await this.#stackedOn(device, 'MOUNTPOINTS');
    const folder = join(this.sysfs, 'fs/btrfs');
    const mounted = await list(folder);
    for (const uuid of mounted.length > 0 ? await this.#stackedOn(device, 'UUID') : [])
      for (const member of mounted.includes(uuid) ? await list(join(folder, uuid, 'devices')) : [])
        mounts.push(...(await this.#stackedOn(`/dev/${member}`, 'MOUNTPOINTS')));
    return mounts;
  }

  async #holdsAny(device: string, numbers: string[]): Promise<boolean> {
    if (numbers.length === 0) return false;
    return (await this.#stackedOn(device, 'MAJ:MIN')).some((number) => numbers.includes(number));
  }

  /** MAJOR:MINOR of each path, or form such as `UUID=...`, that leads to a device. */
  async #numbersOf(names: string[]): Promise<string[]> {
    const numbers: string[] = [];
    for (const name of names)
      for (const folder of await kernelDevices(taggedDevicePath(name) ?? join('/', name), this.sysfs))
        numbers.push(await attribute(folder, 'dev'));
    return numbers;
  }

  /** The swap that this boot's initramfs tried to resume from, and those that are named for that. */
  async #resumeDevices(cmdline: string): Promise<string[]> {
    const setting = await attribute(this.root, 'etc/initramfs-tools/conf.d/resume');
    const names = [/(?:^|\s)resume=(\S+)/.exec(cmdline), /^RESUME=["']?([^\s"']+)/m.exec(setting)];
    const named = await this.#numbersOf(names.flatMap((match) => match?.[1] ?? []));
    return [await attribute(this.sysfs, 'power/resume'), ...named];
  }
}
