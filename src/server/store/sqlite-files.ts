// The files of a SQLite database, which an operator may move, lose or run out of room for.
import { existsSync, statfsSync, statSync } from 'node:fs';
import { access, constants, rename, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode, KbmError, messageOf } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import { installHint } from '../../common/package.js';

/** SQLite needs 32 kB for its shared memory before it can read anything. */
const LEAST_FREE_BYTES = 64 * 1024;

export const filesOf = (path: string) => [path, `${path}-wal`, `${path}-shm`];

/** A server may still be writing to them, and they may hold the last commits of a file that was moved aside. */
async function setJournalAside(path: string): Promise<void> {
  const stamp = Date.now();
  for (const file of filesOf(path).slice(1)) if (existsSync(file)) await rename(file, `${file}.${stamp}.old`);
}

/** SQLite would make the file readable by everyone, and gives its journal the same mode. */
export async function ensureFile(path: string, create: boolean): Promise<void> {
  try {
    // Never open an existing one: closing it would drop the locks that SQLite holds in this process.
    if (create && !existsSync(path)) {
      await setJournalAside(path);
      await writeFile(path, '', { flag: 'wx', mode: 0o600 });
    }
    await access(path, constants.R_OK | constants.W_OK);
  } catch (cause) {
    const { code, message } = fileError('open the database', path, cause);
    const hint = 'Check the "database" setting, or bring the database back with "kbmapi restore".';
    throw new KbmError(code, message, { hint: code === 'FileNotFound' ? hint : undefined, cause });
  }
}

function isDiskFull(path: string): boolean {
  const { bavail, bsize, files, ffree } = statfsSync(dirname(path));
  return bavail * bsize < LEAST_FREE_BYTES || (files > 0 && ffree === 0);
}

/** Only damage is met with advice to restore, which would cost a sound database its latest cards. */
export function cannotOpen(path: string, cause: unknown): KbmError {
  const failure = (reason: string, hint?: string) =>
    new KbmError('DatabaseUnavailable', `cannot open the database ${path}: ${reason}`, { hint, cause });
  // The second is what the bindings module throws, with no code. Their own words are a page long.
  if (hasCode(cause, 'ERR_DLOPEN_FAILED') || messageOf(cause).startsWith('Could not locate the bindings')) {
    const hint = installHint('kbm-server', "Run 'npm rebuild -g kbm', or install kbm again.");
    return failure("SQLite's addon is missing or was built for another Node", hint);
  }
  if (hasCode(cause, 'SQLITE_CORRUPT', 'SQLITE_NOTADB')) {
    const hint = 'It is damaged. Stop every server, move it aside and run "kbmapi restore".';
    return failure(messageOf(cause), hint);
  }
  if (hasCode(cause, 'SQLITE_FULL') || isDiskFull(path))
    return failure('the disk is full', 'Free some space, and leave the files of the database as they are.');
  return failure(messageOf(cause));
}

/** Returns a function that throws while the database's names lead to other files than they do now. */
export function watchFiles(path: string): () => void {
  const identify = (file: string) => statSync(file, { bigint: true, throwIfNoEntry: false })?.ino;
  // A new database has no journal before its first use, and one behind a link has it beside the real file.
  const known = filesOf(path)
    .map((file) => ({ file, inode: identify(file) }))
    .filter(({ inode }) => inode !== undefined);
  return () => {
    const moved = known.find(({ file, inode }) => identify(file) !== inode);
    if (!moved) return;
    throw new KbmError(
      'DatabaseMoved',
      `${moved.file} has been moved, replaced or deleted while it was in use`,
      {
        hint: 'Put it back, or restart the server to use the database that is there now.',
      },
    );
  };
}
