import { statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { hasCode, KbmError, UsageError } from '../common/errors.js';
import { FileVolume } from './file-volume.js';
import { taggedDevicePath } from './luks/crypttab.js';
import { LuksVolume } from './luks/luks-volume.js';
import { type CommandRunner, runCommand } from './runner.js';
import type { Volume, VolumeState } from './volume.js';
import { ZfsVolume } from './zfs/zfs-volume.js';

/** A directory does not count: seen from /, a dataset's name is usually also its mount point. */
function isPath(spec: string): boolean {
  if (/^\.{0,2}\//.test(spec)) return true;
  try {
    return !statSync(spec).isDirectory();
  } catch {
    return false;
  }
}

/** What a name such as sdb or vg/lv would be if it had its folder. /dev/zfs and its like are no disks. */
function findDisk(name: string, deviceFolder: string): string | undefined {
  return [join(deviceFolder, name), join(deviceFolder, 'mapper', name)].find((path) => {
    try {
      const status = statSync(path);
      return !status.isDirectory() && !status.isCharacterDevice();
    } catch {
      return false;
    }
  });
}

/** A bare name that is also a disk's. It stays a dataset, so that nothing is ever formatted on a guess. */
class DatasetNamedLikeDisk extends ZfsVolume {
  constructor(
    private readonly given: string,
    private readonly disk: string,
    run: CommandRunner,
  ) {
    super(given, run);
  }

  override async inspect(): Promise<VolumeState> {
    const state = await super.inspect().catch((error: unknown) => {
      if (!hasCode(error, 'VolumeNotFound', 'ProgramMissing', 'NoZfsModule')) throw error;
    });
    if (state && state.contents !== 'blank') return state;
    throw new KbmError(
      'VolumeNotFound',
      `there is no ZFS dataset ${this.given}, but there is a device ${this.disk}`,
      {
        hint: `If you mean the device, write ${this.disk}. For a dataset, write zfs:${this.given}.`,
      },
    );
  }
}

/** `luks:DEVICE`, `zfs:DATASET` or `file:PATH`. A bare path, or a form such as `UUID=...`, is LUKS; a bare name is ZFS. */
export function resolveVolume(spec: string, run: CommandRunner = runCommand, deviceFolder = '/dev'): Volume {
  const [, prefix, target = spec] = /^(luks|zfs|file):([^]*)$/i.exec(spec) ?? [];
  if (target === '')
    throw new UsageError('the name of a volume is empty', {
      hint: 'Write luks:DEVICE, zfs:DATASET or file:PATH.',
    });
  const tagged = taggedDevicePath(target);
  const kind = prefix?.toLowerCase() ?? (tagged !== undefined || isPath(target) ? 'luks' : 'zfs');
  if (kind === 'luks') return new LuksVolume(tagged ?? resolve(target), run);
  if (kind === 'file') return new FileVolume(resolve(target));
  const disk = prefix ? undefined : findDisk(target, deviceFolder);
  return disk ? new DatasetNamedLikeDisk(target, disk, run) : new ZfsVolume(target, run);
}
