import {
  type CrypttabEntry,
  devicePathOf,
  findCrypttabEntry,
  KEY_SOCKET,
  readCrypttab,
} from '../../volume/luks/crypttab.js';
import { readHeader } from '../../volume/luks/header.js';
import { LuksVolume } from '../../volume/luks/luks-volume.js';
import { checkLink } from '../../volume/luks/place.js';
import { crypttabPath } from '../../volume/luks/system.js';
import { runCommand } from '../../volume/runner.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import { EarlyDevices } from '../images/early-devices.js';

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
  readonly early: EarlyDevices;

  constructor(
    readonly path = crypttabPath(),
    private readonly run = runCommand,
    private readonly sysfs = '/sys',
    root = '/',
  ) {
    this.early = new EarlyDevices(run, sysfs, root);
  }

  /** The volumes whose key systemd asks us for. */
  async volumes(): Promise<BootVolume[]> {
    const paths = { crypttab: this.path, sysfs: this.sysfs };
    return (await readCrypttab(this.path))
      .filter(({ keyFile }) => keyFile === KEY_SOCKET)
      .map((entry) => ({ name: entry.name, volume: new ListedVolume(devicePathOf(entry), this.run, paths) }));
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
