// Root gives up its rights, so that what it writes is another user's, and that user's links lead nowhere new.
import { statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, resolve } from 'node:path';

export interface Ids {
  uid: number;
  gid: number;
}

type Setters = 'setuid' | 'seteuid' | 'setgid' | 'setgroups';
/** Only Windows lacks these. Node's types leave out `initgroups`. */
const system = process as Required<Pick<NodeJS.Process, Setters>> & typeof process;
const { initgroups } = process as unknown as { initgroups: (user: string, group: number) => void };

let kept: { uid: number; paths: string[] } | undefined;

export const isRoot = () => process.geteuid?.() === 0;

export function ownerOf(path: string): Ids | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

/** Node tells only of the user whom it runs as. Undefined for one that the system does not know. */
export function findUser(user: string | number) {
  try {
    system.seteuid(user);
    return userInfo();
  } catch {
    return undefined;
  } finally {
    system.seteuid(0);
  }
}

/** Whether we own, and can reach, any folder on the path, and so can decide where it leads. */
function isControlledBy(uid: number, path: string): boolean {
  const parent = dirname(resolve(path));
  return ownerOf(parent)?.uid === uid || (parent !== path && isControlledBy(uid, parent));
}

/** For good, unless some of the files that root has `named` are out of the user's hands: see `asCaller`. */
export function becomeUser({ uid, gid }: Ids, named: string[]): void {
  const user = findUser(uid);
  // A folder may have kept root's group, which would be a right of its own.
  const group = user?.gid ?? (gid || uid);
  if (user) {
    initgroups(user.username, group);
    // PostgreSQL's default role and its files of credentials follow these.
    Object.assign(process.env, { USER: user.username, HOME: user.homedir });
  } else system.setgroups([group]);
  system.setgid(group);
  system.seteuid(uid);
  kept = { uid, paths: named.filter((path) => !isControlledBy(uid, path)) };
  if (kept.paths.length > 0) return;
  system.seteuid(0);
  system.setuid(uid);
}

/** Runs `work` as root if root named `path` on the command line. Nothing else may be in progress meanwhile. */
export async function asCaller<T>(path: string, work: () => Promise<T>): Promise<T> {
  if (!kept?.paths.includes(path)) return work();
  system.seteuid(0);
  try {
    return await work();
  } finally {
    system.seteuid(kept.uid);
  }
}
