import type { NodeSettings } from '../../agent/host/settings.js';
import { KbmError } from '../../common/errors.js';
import type { Logger } from '../../common/log.js';
import { printable } from '../../common/text.js';
import { surveyMachine } from '../../volume/discover.js';
import type { Volume } from '../../volume/volume.js';
import { awaitedPools } from '../../volume/zfs/pool.js';
import { nodeVolumes } from '../shared/node.js';

/** As `nodeVolumes`, and logs each copy once, since one may be what the operator takes for a volume. */
export function volumeSearch(settings: NodeSettings, log: Pick<Logger, 'info'>): () => Promise<Volume[]> {
  const logged = new Set<string>();
  return async () => {
    if (settings.volumes?.length) return nodeVolumes(settings);
    const { volumes, copies } = await surveyMachine();
    for (const { name, description } of copies) {
      if (!logged.has(name)) log.info({ volume: name }, `left alone, as it is ${description}`);
      logged.add(name);
    }
    return volumes;
  };
}

/** For --once. Having nothing to open is a success only where systemd opens all that the node has. */
export async function volumesToOpen(
  found: Volume[],
  isOurs: (volume: Volume) => Promise<boolean>,
): Promise<Volume[]> {
  const ours: Volume[] = [];
  for (const volume of found) if (await isOurs(volume)) ours.push(volume);
  if (ours.length > 0) return ours;
  const pools = printable((await awaitedPools()).join(', '));
  if (pools)
    throw new KbmError('VolumeNotFound', 'there is no volume to open, as no ZFS pool is imported', {
      hint: `Import ${pools} with zpool import, and run this again.`,
    });
  if (found.length > 0) return [];
  throw new KbmError('VolumeNotFound', 'there is no volume to open: no disk or imported ZFS pool has one', {
    hint: "Check that the disks are there, that the ZFS module is loaded and that the pools are imported. A restored backup needs 'kbmadm enroll'.",
  });
}
