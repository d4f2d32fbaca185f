// Root works on a server's folder as its owner, so that the service can use whatever a command leaves there.
import { constants, existsSync, statSync } from 'node:fs';
import { mkdir, open, readdir, realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { KbmError } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import { becomeUser, findUser, type Ids, isRoot, ownerOf } from '../../common/privileges.js';
import { tell } from '../shared/output.js';

export const DEFAULT_FOLDER = '/var/lib/kbmapi';
const SERVICE_USER = 'kbmapi';
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;

/** Only what is root's. A link of either kind is left alone, since it may be the owner's way to another file. */
async function handOver(path: string, { uid, gid }: Ids): Promise<boolean> {
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
  const file = await open(path, flags).catch(() => undefined);
  try {
    const found = await file?.stat();
    if (found?.uid !== 0 || !(found.isDirectory() || (found.isFile() && found.nlink === 1))) return false;
    await file?.chown(uid, gid);
    return true;
  } catch (cause) {
    throw fileError("give the folder's owner", path, cause);
  } finally {
    await file?.close();
  }
}

/** Whether nobody but root can change what the names in a folder lead to. The path has no links in it. */
function isRootsAlone(folder: string, isAncestor = false): boolean {
  const { uid, mode } = statSync(folder);
  const isShared = (mode & WRITABLE_BY_OTHERS) !== 0 && !(isAncestor && mode & STICKY);
  return uid === 0 && !isShared && (folder === '/' || isRootsAlone(dirname(folder), true));
}

/** Files that root has put in the folder, such as a master key from a safe. */
async function handOverFiles(dir: string, owner: Ids): Promise<void> {
  const folder = await realpath(dir);
  if (!isRootsAlone(dirname(folder)) || ownerOf(folder)?.uid !== owner.uid) return;
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isFile() && (await handOver(path, owner))) tell(`Gave ${path} to the folder's owner.`);
  }
}

/** Makes a folder for the owner in a place where only root can. */
async function provideFolder(dir: string, owner: Ids): Promise<void> {
  const parent = await realpath(dirname(dir));
  if (!isRootsAlone(parent)) return;
  const folder = join(parent, basename(dir));
  await mkdir(folder, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
    throw fileError('make the folder', dir, cause);
  });
  await handOver(folder, owner);
  await handOverFiles(folder, owner);
}

const isServer = (dir: string) => existsSync(join(dir, 'settings.json'));

/** A new server in the usual place is the service's. */
export async function claimForService(dir: string): Promise<void> {
  if (!isRoot() || dir !== DEFAULT_FOLDER || ownerOf(dir)?.uid || isServer(dir)) return;
  const user = findUser(SERVICE_USER);
  if (user) await provideFolder(dir, user);
}

export interface Needs {
  /** Files on the command line, which root may read or write where the owner could not. */
  files?: string[];
  /** One beside the server's, which the owner could not make. */
  folder?: string | undefined;
}

/** Import a command's code, and read its other input, first: kbm itself may lie where only root can read. */
export async function becomeOwnerOf(dir: string, { files = [], folder }: Needs = {}): Promise<void> {
  const owner = ownerOf(dir);
  if (!isRoot() || !owner?.uid) return;
  if (isServer(dir)) await handOverFiles(dir, owner);
  if (folder) await provideFolder(folder, owner);
  await (await import('../../server/store/open.js')).loadDrivers();
  becomeUser(owner, files);
  if (ownerOf(dir)) return;
  throw new KbmError(
    'FileAccess',
    `root works on ${dir} as its owner, user ${owner.uid}, who cannot reach it`,
    {
      hint: 'Run the command as the service runs, or on a copy of the folder that belongs to root.',
    },
  );
}
