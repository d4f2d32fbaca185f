import type { CommandRunner } from '../runner.js';
import type { Findings } from '../volume.js';
import { findRoots } from './roots.js';
import { ZfsVolume } from './zfs-volume.js';

export async function discoverZfs(run: CommandRunner): Promise<Findings> {
  const roots = await findRoots(run);
  return {
    volumes: roots.filter(({ isCopy }) => !isCopy).map(({ name }) => new ZfsVolume(name, run)),
    copies: roots
      .filter(({ isCopy }) => isCopy)
      .map(({ name }) => ({
        name: `zfs:${name}`,
        description:
          "a replica made by zfs receive ('kbmadm enroll' makes it a volume, if it is now the live data)",
      })),
  };
}
