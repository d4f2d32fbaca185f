import { hasCode } from '../common/errors.js';
import { listBackups } from './admin/backup-folder.js';
import type { Uses } from './domain/uses.js';

/** A job rather than part of /metrics, so that strangers cannot pile up reads of a folder on a slow mount. */
export async function measureLastBackup({
  clock,
  metrics,
  settings,
}: Uses<'clock' | 'metrics' | 'settings'>) {
  try {
    const backups = await listBackups(settings.backupFolder, clock.now());
    metrics.lastBackup.set((backups.find(({ isDraft }) => !isDraft)?.time ?? 0) / 1000);
  } catch (error) {
    // Without the folder, this server is not one that makes backups.
    if (hasCode(error, 'FileNotFound')) metrics.lastBackup.remove();
    else metrics.lastBackup.set(0);
  }
}
