// A backup is lines of JSON: a header, then each table's name and rows, then a MAC of all that came before.
// It is the same for both engines, and its secrets are as sealed as in the database.
import { createHmac } from 'node:crypto';
import { open } from 'node:fs/promises';
import { z } from 'zod';
import { secretsEqual } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import { asCaller } from '../../common/privileges.js';
import type { Vault } from '../domain/ledger/vault.js';

export const BACKUP_FORMAT = 'kbmapi-backup';
export const BACKUP_VERSION = 1;
/** Far above any row. It stops a wrong file, such as a disk image, from being read into memory. */
const MAX_LINE_LENGTH = 32 * 1024 * 1024;

const headerSchema = z.object({
  format: z.literal(BACKUP_FORMAT),
  version: z.number(),
  created: z.string(),
  master_key_id: z.string().regex(/^[0-9a-f]{16}$/),
  migrations: z.array(z.string()),
});
export type BackupHeader = z.output<typeof headerSchema>;

const lineSchema = z.union([
  z.array(z.union([z.string(), z.number(), z.null()])),
  z.object({ table: z.string(), columns: z.array(z.string()) }),
  z.object({ mac: z.string() }),
]);

export const backupMac = (vault: Vault) => createHmac('sha256', vault.derive(['backup']));

const damagedBackup = (path: string, reason: string) =>
  new KbmError('DamagedBackup', `${path} is not a sound backup: ${reason}`, {
    hint: 'Nothing has been changed. Use another copy.',
  });

/** Without line ends, blank lines or a byte-order mark, which a transfer as text may have changed. */
async function* readLines(path: string): AsyncGenerator<string, void> {
  let rest = '';
  try {
    const file = await asCaller(path, () => open(path));
    for await (const chunk of file.createReadStream({ encoding: 'utf8' }) as AsyncIterable<string>) {
      const lines = chunk.split('\n');
      lines[0] = rest + (lines[0] ?? '');
      rest = lines.pop() ?? '';
      if (rest.length > MAX_LINE_LENGTH) throw damagedBackup(path, 'a line is far too long');
      yield* lines.map((line) => line.trim()).filter(Boolean);
    }
  } catch (cause) {
    throw cause instanceof KbmError ? cause : fileError('read', path, cause);
  }
  if (rest.trim()) yield rest.trim();
}

/** Undefined for a line that is not what `schema` describes. */
function parseLine<T>(schema: z.ZodType<T>, line: string): T | undefined {
  try {
    return schema.parse(JSON.parse(line));
  } catch {
    return undefined;
  }
}

export async function readHeader(path: string): Promise<BackupHeader> {
  for await (const line of readLines(path)) {
    const header = parseLine(headerSchema, line);
    if (header?.version === BACKUP_VERSION) return header;
    if (!header) break;
    throw new KbmError('NewerDatabase', `${path} comes from a newer kbm`, {
      hint: 'Upgrade kbm on this machine.',
    });
  }
  throw damagedBackup(path, 'it was not made by "kbmapi backup"');
}

/** The lines between the header and the MAC. It throws at the end if they were not as the backup wrote them. */
export async function* readBody(path: string, vault: Vault) {
  const mac = backupMac(vault);
  let number = 0;
  let isSealed = false;
  for await (const text of readLines(path)) {
    const line = number++ === 0 ? 'header' : parseLine(lineSchema, text);
    if (!line || isSealed) throw damagedBackup(path, `line ${number} cannot be read`);
    if (line !== 'header' && 'mac' in line) {
      if (!secretsEqual(line.mac, mac.digest('hex'))) throw damagedBackup(path, 'it has been changed');
      isSealed = true;
      continue;
    }
    mac.update(`${text}\n`);
    if (line !== 'header') yield line;
  }
  if (!isSealed) throw damagedBackup(path, 'it is cut short');
}
