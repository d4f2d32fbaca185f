import { constants } from 'node:fs';
import { type FileHandle, open, readdir, readFile, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode, KbmError, messageOf } from '../../common/errors.js';

function deviceError(path: string, cause: unknown): KbmError {
  if (cause instanceof KbmError) return cause;
  if (hasCode(cause, 'ENOENT', 'ENOTDIR', 'ENXIO', 'ENODEV', 'ENOMEDIUM'))
    return new KbmError('VolumeNotFound', `there is no device or image at ${path}`, {
      hint: 'Check the path, and that the disk is attached.',
    });
  if (hasCode(cause, 'EACCES', 'EPERM'))
    return new KbmError('VolumeAccess', `cannot read ${path}: permission denied`, {
      hint: 'Run the command as root.',
    });
  return new KbmError('VolumeUnreadable', `cannot read ${path}: ${messageOf(cause)}`, {
    hint: 'Check the disk.',
    cause,
  });
}

/** Gives fewer bytes than asked for at the end of the device. */
export type ReadAt = (offset: number, length: number) => Promise<Buffer>;

export async function readDevice<T>(path: string, use: (readAt: ReadAt) => Promise<T>): Promise<T> {
  let file: FileHandle | undefined;
  try {
    const status = await stat(path);
    if (!status.isFile() && !status.isBlockDevice())
      throw new KbmError('BadVolume', `${path} is neither a block device nor an image file`, {
        hint: 'Name the device, not where it is mounted. Write zfs:NAME for a dataset.',
      });
    const opened = await open(path, 'r');
    file = opened;
    return await use(async (offset, length) => {
      const { buffer, bytesRead } = await opened.read(Buffer.allocUnsafe(length), 0, length, offset);
      return buffer.subarray(0, bytesRead);
    });
  } catch (cause) {
    throw deviceError(path, cause);
  } finally {
    await file?.close();
  }
}

/** Found by bisection, because stat gives 0 for a block device and Node cannot seek. */
export async function measure(readAt: ReadAt): Promise<number> {
  const reaches = async (size: number) => (await readAt(size - 1, 1)).length === 1;
  let [low, high] = [0, 1];
  while (await reaches(high)) [low, high] = [high, high * 2];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (await reaches(middle)) low = middle;
    else high = middle;
  }
  return low;
}

export const exists = (path: string) =>
  stat(path).then(
    () => true,
    (error: unknown) => !hasCode(error, 'ENOENT', 'ENOTDIR'),
  );
export const list = (folder: string) => readdir(folder).catch((): string[] => []);
export const attribute = async (...parts: string[]) =>
  (await readFile(join(...parts), 'utf8').catch(() => '')).trim();

/** The sysfs folders of a block device, or of the loop devices over an image. */
export async function kernelDevices(path: string, sysfs: string): Promise<string[]> {
  const status = await stat(path, { bigint: true }).catch(() => undefined);
  if (!status) return [];
  if (status.isBlockDevice()) {
    const major = (status.rdev >> 8n) & 0xfffn;
    const minor = (status.rdev & 0xffn) | ((status.rdev >> 12n) & 0xffffff00n);
    const folder = join(sysfs, 'dev/block', `${String(major)}:${String(minor)}`);
    return [await realpath(folder).catch(() => folder)];
  }
  const image = await realpath(path);
  const loops = (await list(join(sysfs, 'block'))).filter((name) => name.startsWith('loop'));
  const folders = loops.map((name) => join(sysfs, 'block', name));
  const backing = await Promise.all(folders.map((folder) => attribute(folder, 'loop/backing_file')));
  return Promise.all(
    folders.filter((_, index) => backing[index] === image).map((folder) => realpath(folder)),
  );
}

/** Whether two paths lead to one device or image. A loop device is its image. What is absent equals only its own path. */
export async function isSameDevice(a: string, b: string, sysfs: string): Promise<boolean> {
  if (a === b) return true;
  const identify = async (path: string) => {
    const status = await stat(path, { bigint: true }).catch(() => undefined);
    return status
      ? [`${String(status.dev)}/${String(status.ino)}`, ...(await kernelDevices(path, sysfs))]
      : [];
  };
  const [ofA, ofB] = await Promise.all([identify(a), identify(b)]);
  return ofA.some((identity) => ofB.includes(identity));
}

/** Goes by what is stacked on the device, so the mapping's name does not matter and a cloned disk does not count. */
export async function isMapped(path: string, uuid: string, sysfs: string): Promise<boolean> {
  const prefix = `CRYPT-LUKS2-${uuid.replaceAll('-', '')}-`;
  const pending = await kernelDevices(path, sysfs);
  for (const folder of pending) {
    if ((await attribute(folder, 'dm/uuid')).startsWith(prefix)) return true;
    // dm-integrity or multipath may lie between the device and its mapping.
    for (const name of await list(join(folder, 'holders'))) pending.push(join(sysfs, 'block', name));
  }
  return false;
}

/** Linux refuses an exclusive open of a block device that is mounted, mapped, swap or part of an array. */
export async function isInUse(path: string, sysfs: string): Promise<boolean> {
  if (!(await stat(path)).isBlockDevice()) return (await kernelDevices(path, sysfs)).length > 0;
  try {
    await (await open(path, constants.O_RDONLY | constants.O_EXCL)).close();
    return false;
  } catch (cause) {
    if (hasCode(cause, 'EBUSY')) return true;
    throw deviceError(path, cause);
  }
}
