import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileError } from '../../common/files.js';
import { type BackupSummary, backUp } from './backup.js';
import { backupName, type DatedFile, listBackups } from './backup-folder.js';
import type { AdminOptions } from './rotate-master-key.js';

export interface ScheduledBackup extends BackupSummary {
  file: string;
  removed: string[];
}

/** It counts backups and days that have one, never age, so neither a pause nor a wrong clock empties the folder. */
function surplus(newestFirst: DatedFile[], { backupsKept, backupDaysKept }: AdminOptions['settings']) {
  const backups = newestFirst.filter(({ isDraft }) => !isDraft);
  const lastOfEachDay = backups.filter(({ day }, index) => day !== backups[index - 1]?.day);
  const kept = new Set([...backups.slice(0, backupsKept), ...lastOfEachDay.slice(0, backupDaysKept)]);
  return newestFirst.filter((file) => !kept.has(file));
}

/** Nothing is removed until the new backup is whole and on disk. */
export async function backUpAndThin(options: AdminOptions): Promise<ScheduledBackup> {
  const { backupFolder: folder } = options.settings;
  await mkdir(folder, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    throw fileError('make the folder', folder, cause);
  });
  const now = options.clock.now();
  const file = join(folder, backupName(now));
  const summary = await backUp(options, file);
  const removed = surplus(await listBackups(folder, now), options.settings).map(({ name }) =>
    join(folder, name),
  );
  for (const path of removed) {
    await rm(path, { force: true }).catch((cause: unknown) => {
      throw fileError('remove', path, cause);
    });
  }
  return { ...summary, file, removed };
}
