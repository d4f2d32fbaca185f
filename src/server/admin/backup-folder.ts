// The folder of scheduled backups. A file's name says when it was made, and files with other names are not ours.
import { readdir } from 'node:fs/promises';
import { fileError } from '../../common/files.js';

const NAME = /^kbmapi-(\d{4}-\d\d-\d\d)T(\d\d)(\d\d)(\d\d\.\d{3})Z\.backup(\.[0-9a-f]{12}\.new)?$/;

export interface DatedFile {
  name: string;
  time: number;
  /** In UTC. */
  day: string;
  /** A backup that was never finished. */
  isDraft: boolean;
}

export const backupName = (time: number) =>
  `kbmapi-${new Date(time).toISOString().replaceAll(':', '')}.backup`;

/** Newest first. Those dated after `now` were made under a wrong clock, and are left out. */
export async function listBackups(folder: string, now: number): Promise<DatedFile[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch((cause: unknown) => {
    throw fileError('read', folder, cause);
  });
  return entries
    .filter((entry) => entry.isFile())
    .map(({ name }) => {
      const [, day = '', hour, minute, second, draft] = NAME.exec(name) ?? [];
      const time = day ? Date.parse(`${day}T${[hour, minute, second].join(':')}Z`) : Number.NaN;
      return { name, time, day, isDraft: draft !== undefined };
    })
    .filter(({ time }) => time <= now)
    .sort((a, b) => b.time - a.time);
}
