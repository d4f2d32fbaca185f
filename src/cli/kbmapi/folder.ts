import { randomBytes } from 'node:crypto';
import { dirname, resolve } from 'node:path';
import { systemClock } from '../../common/clock.js';
import { UsageError } from '../../common/errors.js';
import { becomeOwnerOf, DEFAULT_FOLDER } from './owner.js';

export const dirOption = {
  type: 'string',
  requiresArg: true,
  describe: `The server's folder [KBMAPI_DIR; ${DEFAULT_FOLDER}]`,
} as const;

export const system = { clock: systemClock, random: randomBytes };

interface FolderFlags {
  _: (string | number)[];
  dir?: string | undefined;
  /** A backup, and the key that it was made under. */
  file?: string | undefined;
  masterKey?: string | undefined;
}

export function folderOf({ dir }: Pick<FolderFlags, 'dir'>): string {
  const folder = dir ?? process.env.KBMAPI_DIR ?? DEFAULT_FOLDER;
  // A script whose variable is unset did not mean the usual folder.
  if (!folder) throw new UsageError("--dir or KBMAPI_DIR is empty: give the server's folder");
  return resolve(folder);
}

/** What every command on an existing folder starts from. Root is its owner afterwards. `flags` are by setting name. */
export async function openFolder(argv: FolderFlags, flags: Record<string, unknown> = {}) {
  const dir = folderOf(argv);
  const { readSettings, requireServerFolder, usualBackupFolder } = await import('../../server/settings.js');
  requireServerFolder(dir);
  const backups = usualBackupFolder(dir);
  const needsBackups =
    argv._[0] === 'scheduled-backup' ||
    (argv._[0] === 'restore' && dirname(resolve(argv.file ?? '')) === backups);
  await becomeOwnerOf(dir, {
    files: [argv.file, argv.masterKey].filter((path) => path !== undefined),
    // Never the folder in the settings, which are the owner's word.
    folder: needsBackups ? backups : undefined,
  });
  return { ...system, settings: await readSettings(dir, { env: process.env, flags }) };
}
