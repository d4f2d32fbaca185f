import { randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { link, open, realpath, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode, KbmError, messageOf } from './errors.js';
import { decodeText, decodeUnicode, requireLegible } from './text.js';

/** Far above any template, key, CA bundle or settings file. */
export const MAX_INPUT_BYTES = 1024 * 1024;

const REASONS: Record<string, string> = {
  ENOENT: 'no such file or directory',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'it is a directory',
  ENOTDIR: 'part of the path is not a directory',
  EEXIST: 'it already exists',
  ENOSPC: 'the disk is full',
  EROFS: 'the file system is read-only',
};

/** A file-system failure in plain words. Its code is FileNotFound, FileExists or FileAccess. */
export function fileError(action: string, path: string, cause: unknown): KbmError {
  const reason = Object.entries(REASONS).find(([code]) => hasCode(cause, code))?.[1] ?? messageOf(cause);
  const code = hasCode(cause, 'ENOENT')
    ? 'FileNotFound'
    : hasCode(cause, 'EEXIST')
      ? 'FileExists'
      : 'FileAccess';
  return new KbmError(code, `cannot ${action} ${path}: ${reason}`, { cause });
}

export const inputName = (path: string) => (path === '-' ? 'standard input' : path);

/** Reads a file, or standard input for `-`. Stops at `limit`, so a wrong path such as a disk fails quickly. */
export async function readInput(path: string, limit = MAX_INPUT_BYTES): Promise<Buffer> {
  const name = inputName(path);
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const source: AsyncIterable<Buffer> = path === '-' ? process.stdin : createReadStream(path);
    for await (const chunk of source) {
      size += chunk.length;
      if (size > limit) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    throw fileError('read', name, cause);
  }
  if (size > limit) throw new KbmError('InputTooLarge', `${name} is larger than the limit of ${limit} bytes`);
  return Buffer.concat(chunks);
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readInput(path);
  } catch (error) {
    if (hasCode(error, 'FileNotFound')) return undefined;
    throw error;
  }
}

/** For formats that keep only ASCII: see `decodeText`. */
export async function readText(path: string, limit = MAX_INPUT_BYTES): Promise<string> {
  return decodeText(await readInput(path, limit));
}

/** For text of which every character counts, such as a password. */
export async function readExactText(path: string): Promise<string> {
  return requireLegible(decodeUnicode(await readInput(path)), inputName(path));
}

export async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, 'r');
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}

export interface WriteOptions {
  mode?: number;
  /** Fail with FileExists instead of replacing a file. */
  exclusive?: boolean;
  /** Whom to give the file if we are root. It then has exactly `mode`, whatever root's umask is. */
  owner?: { uid: number; gid: number };
}

/** After a power cut the file holds all of the old contents or all of the new. A symbolic link is written through. */
export async function writeDurably(
  path: string,
  data: Uint8Array | string,
  { mode = 0o600, exclusive = false, owner }: WriteOptions = {},
): Promise<void> {
  const target = await realpath(path).catch(() => path);
  // Beside the target and with its mode, so the data is never anywhere less protected.
  const draft = `${target}.${randomBytes(6).toString('hex')}.new`;
  try {
    const file = await open(draft, 'wx', mode);
    try {
      if (owner && process.getuid?.() === 0) await file.chown(owner.uid, owner.gid);
      if (owner) await file.chmod(mode);
      await file.writeFile(data);
      await file.sync();
    } finally {
      await file.close();
    }
    await (exclusive ? link(draft, target) : rename(draft, target));
    await syncDirectory(dirname(target));
  } catch (cause) {
    throw fileError('write', path, cause);
  } finally {
    await rm(draft, { force: true }).catch(() => undefined);
  }
}
