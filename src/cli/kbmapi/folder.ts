import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { systemClock } from '../../common/clock.js';
import { UsageError } from '../../common/errors.js';

export const dirOption = {
  type: 'string',
  requiresArg: true,
  describe: "The server's folder [KBMAPI_DIR]",
} as const;

export const system = { clock: systemClock, random: randomBytes };

export function folderOf({ dir }: { dir?: string | undefined }): string {
  const folder = dir ?? process.env.KBMAPI_DIR;
  if (!folder) throw new UsageError("--dir is needed: give the server's folder");
  return resolve(folder);
}

/** What every command on an existing folder starts from. `flags` are by setting name. */
export async function openFolder(argv: { dir?: string | undefined }, flags: Record<string, unknown> = {}) {
  const dir = folderOf(argv);
  const { readSettings } = await import('../../server/settings.js');
  return { ...system, settings: await readSettings(dir, { env: process.env, flags }) };
}
