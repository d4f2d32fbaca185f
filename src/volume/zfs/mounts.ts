// Mounts and unmounts the file systems of encryption roots, so that none hides another.
import { readdir } from 'node:fs/promises';
import { KbmError, toError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import type { CommandRunner } from '../runner.js';
import { findRoots } from './roots.js';
import { getProperties, Zfs } from './zfs.js';

interface FileSystem {
  name: string;
  /** Its encryption root. An unencrypted one goes with the nearest encrypted dataset above it. */
  root: string | undefined;
  isEncrypted: boolean;
  path: string;
  isMounted: boolean;
  /** Whether `zfs mount -a` would mount it, given its key. */
  isAutomatic: boolean;
}

/** `inconsistent` is 1 on what an interrupted `zfs receive -s` leaves. */
const NAMES = ['encryptionroot', 'mounted', 'mountpoint', 'canmount', 'zoned', 'inconsistent'];

/** Of every pool, outermost first. */
async function fileSystems(run: CommandRunner): Promise<FileSystem[]> {
  const all = await getProperties(run, NAMES, ['-t', 'filesystem'], []);
  const rootOf = (name: string): string | undefined => {
    const root = all?.get(name)?.get('encryptionroot');
    return root === '-' ? rootOf(name.replace(/\/?[^/]*$/, '')) : root;
  };
  return [...(all ?? [])]
    .filter(([, has]) => has.get('zoned') !== 'on')
    .map(([name, has]) => {
      const path = has.get('mountpoint') ?? '';
      return {
        name,
        root: rootOf(name),
        isEncrypted: has.get('encryptionroot') !== '-',
        path,
        isMounted: has.get('mounted') === 'yes',
        isAutomatic: has.get('canmount') === 'on' && path.startsWith('/') && has.get('inconsistent') !== '1',
      };
    })
    .sort((a, b) => a.path.length - b.path.length);
}

const isWanted = (each: FileSystem, root: string) =>
  each.root === root && each.isAutomatic && !each.isMounted;
const isBelow = ({ path }: FileSystem, top: FileSystem) =>
  path !== top.path && path.startsWith(top.path.replace(/\/?$/, '/'));

export async function unmountedOf(run: CommandRunner, root: string): Promise<FileSystem[]> {
  return (await fileSystems(run)).filter((each) => isWanted(each, root));
}

function inTheWay({ name, path }: FileSystem, what: string, hint: string): KbmError {
  return new KbmError(
    'MountPointInUse',
    `${name} is not mounted: at ${printable(path)} it would hide ${what}`,
    { hint },
  );
}

/** Data counts even while it is locked, as its services would find the copy in its place. */
async function checkCopy(wanted: FileSystem[], live: FileSystem[]): Promise<void> {
  for (const each of wanted) {
    const hidden = live.find((other) => other.path === each.path || isBelow(other, each));
    if (!hidden && (await readdir(each.path).catch(() => [])).length === 0) continue;
    const hint = `It is a replica, and its key is loaded. To read it, run: mount -t zfs -o ro,zfsutil '${each.name}' /mnt`;
    throw inTheWay(each, hidden?.name ?? 'the files that are there', hint);
  }
}

async function unmountAll(run: CommandRunner, outermostFirst: FileSystem[]): Promise<void> {
  for (const { name } of [...outermostFirst].reverse()) await new Zfs(name, run).unmount();
}

/** Their keys must be loaded. One failure does not hold up the rest. Gives the first failure of each root. */
export async function mountRoots(run: CommandRunner, roots: string[]): Promise<Map<string, Error>> {
  const [all, known] = await Promise.all([fileSystems(run), findRoots(run)]);
  const failures = new Map<string, Error>();
  const fail = (root: string) => (error: unknown) => {
    if (!failures.has(root)) failures.set(root, toError(error));
  };
  const copies = new Set(known.filter(({ isCopy }) => isCopy).map(({ name }) => name));
  const live = all.filter((each) => (each.isMounted || each.isAutomatic) && !copies.has(each.root ?? ''));
  const mounted = all.filter(({ isMounted }) => isMounted);
  // Where two want one place, a dataset that was made here comes before one that was received.
  const wasReceived = (root: string) =>
    Number(known.some(({ name, properties }) => name === root && properties.received.size > 0));
  /** What to mount, and for which root. */
  const plan = new Map<FileSystem, string>();

  async function makeRoom(each: FileSystem, root: string): Promise<void> {
    const rival = [...mounted, ...plan.keys()].find(({ path }) => path === each.path);
    if (rival) throw inTheWay(each, rival.name, 'Give one of them another mountpoint, or canmount=noauto.');
    const covered = mounted.filter((other) => isBelow(other, each));
    const children = mounted.filter(({ name }) => covered.some((other) => name.startsWith(`${other.name}/`)));
    for (const other of [...covered, ...children]) plan.set(other, root);
    await unmountAll(run, covered).catch((error: unknown) => {
      throw inTheWay(
        each,
        `what is mounted below (${toError(error).message})`,
        'Stop what uses that, and unlock again.',
      );
    });
    plan.set(each, root);
  }

  for (const root of [...roots].sort((a, b) => wasReceived(a) - wasReceived(b))) {
    const wanted = all.filter((each) => isWanted(each, root));
    if (copies.has(root)) await checkCopy(wanted, live).catch(fail(root));
    if (!failures.has(root)) for (const each of wanted) await makeRoom(each, root).catch(fail(root));
  }
  for (const each of all) {
    const root = plan.get(each);
    if (root !== undefined) await new Zfs(each.name, run).mount().catch(fail(root));
  }
  return failures;
}

/** Unmounts what uses the root's key, and unloads that. If anything is busy, all stays mounted. */
export async function unmountRoot(run: CommandRunner, root: string): Promise<void> {
  const mounted = (await fileSystems(run)).filter(({ isMounted }) => isMounted);
  const own = mounted.filter((each) => each.root === root && each.isEncrypted);
  const lifted = mounted.filter((each) => own.some((top) => each === top || isBelow(each, top)));
  let toRestore = mounted;
  try {
    await unmountAll(run, lifted);
    await new Zfs(root, run).unloadKey();
    toRestore = mounted.filter((each) => !own.includes(each));
  } catch (cause) {
    throw new KbmError('VolumeBusy', `zfs:${root} is in use: ${toError(cause).message}`, {
      hint: 'Stop what uses it, and run the command again.',
      cause,
    });
  } finally {
    const gone = new Set(
      (await fileSystems(run)).filter(({ isMounted }) => !isMounted).map(({ name }) => name),
    );
    for (const { name } of toRestore) if (gone.has(name)) await new Zfs(name, run).mount();
  }
}
