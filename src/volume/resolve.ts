import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { UsageError } from '../common/errors.js';
import { FileVolume } from './file-volume.js';
import { taggedDevicePath } from './luks/crypttab.js';
import { LuksVolume } from './luks/luks-volume.js';
import { type CommandRunner, runCommand } from './runner.js';
import type { Volume } from './volume.js';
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

/** `luks:DEVICE`, `zfs:DATASET` or `file:PATH`. A bare path, or a form such as `UUID=...`, is LUKS; a bare name is ZFS. */
export function resolveVolume(spec: string, run: CommandRunner = runCommand): Volume {
  const [, prefix, target = spec] = /^(luks|zfs|file):([^]*)$/i.exec(spec) ?? [];
  if (target === '')
    throw new UsageError('the name of a volume is empty', {
      hint: 'Write luks:DEVICE, zfs:DATASET or file:PATH.',
    });
  const tagged = taggedDevicePath(target);
  const kind = prefix?.toLowerCase() ?? (tagged !== undefined || isPath(target) ? 'luks' : 'zfs');
  if (kind === 'luks') return new LuksVolume(tagged ?? resolve(target), run);
  return kind === 'file' ? new FileVolume(resolve(target)) : new ZfsVolume(target, run);
}
