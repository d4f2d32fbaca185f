import { type CrypttabEntry, findCrypttabEntry, readCrypttab } from '../../volume/luks/crypttab.js';
import { readHeader } from '../../volume/luks/header.js';
import { resolveVolume } from '../../volume/resolve.js';
import type { Volume } from '../../volume/volume.js';

/** Where systemd/kbmd.socket listens, and so what crypttab gives as the key file. */
export const KEY_SOCKET = '/run/kbm/key.sock';

/** A volume that systemd opens, under the name that crypttab gives it. */
export interface BootVolume {
  name: string;
  volume: Volume;
}

/** Read afresh each time, so that an edit needs no restart. */
export class Crypttab {
  constructor(readonly path = '/etc/crypttab') {}

  /** The volumes whose key systemd asks us for. */
  async volumes(): Promise<BootVolume[]> {
    return (await readCrypttab(this.path))
      .filter(({ keyFile }) => keyFile === KEY_SOCKET)
      .map(({ name, device }) => ({ name, volume: resolveVolume(`luks:${device}`) }));
  }

  /** The volume's line, whatever its key file. */
  async entryFor(volume: Volume): Promise<CrypttabEntry | undefined> {
    const device = /^luks:([^]+)/.exec(volume.name)?.[1];
    if (device === undefined) return undefined;
    // What cannot be read cannot be opened either, and the attempt says why.
    const header = await readHeader(device).catch(() => undefined);
    return header && findCrypttabEntry(device, header.uuid, this.path);
  }
}
