import { KbmError } from '../../common/errors.js';
import type { CommandRunner } from '../runner.js';
import type { Findings, VolumeState } from '../volume.js';
import { findRoots } from './roots.js';
import { ZfsVolume } from './zfs-volume.js';

/** Stays in sight until somebody says which of its twins is the volume. */
class AmbiguousDataset extends ZfsVolume {
  override inspect(): Promise<VolumeState> {
    const problem = `${this.name} and a twin were both made by zfs receive, and nothing tells which is in use`;
    const hint = "Run 'kbmadm enroll' on the one that has the live data.";
    return Promise.reject(new KbmError('AmbiguousVolume', problem, { hint }));
  }
}

export async function discoverZfs(run: CommandRunner): Promise<Findings> {
  const roots = await findRoots(run);
  return {
    volumes: roots
      .filter(({ isCopy, isAmbiguous }) => !isCopy || isAmbiguous)
      .map(({ name, isAmbiguous }) => new (isAmbiguous ? AmbiguousDataset : ZfsVolume)(name, run)),
    copies: roots
      .filter(({ isCopy, isAmbiguous }) => isCopy && !isAmbiguous)
      .map(({ name }) => ({
        name: `zfs:${name}`,
        description:
          "a replica made by zfs receive ('kbmadm enroll' makes it a volume, if it is now the live data)",
      })),
  };
}
