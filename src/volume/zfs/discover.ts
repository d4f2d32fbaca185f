import type { CommandRunner } from '../runner.js';
import type { Findings } from '../volume.js';
import { ACTIVATING, ACTIVE, getProperties, STAGED } from './zfs.js';
import { ZfsVolume } from './zfs-volume.js';

export async function discoverZfs(run: CommandRunner): Promise<Findings> {
  const flags = ['-s', 'local,received', '-t', 'filesystem,volume'];
  const marked = [...((await getProperties(run, [ACTIVE, STAGED, ACTIVATING], flags, []))?.keys() ?? [])];
  if (marked.length === 0) return { volumes: [], copies: [] };
  const roots = await getProperties(run, ['encryptionroot'], [], marked);
  // If one has just gone there is no answer, and each volume speaks for itself.
  const names = marked.filter((name) => !roots || roots.get(name)?.get('encryptionroot') === name);
  return { volumes: names.sort().map((name) => new ZfsVolume(name, run)), copies: [] };
}
