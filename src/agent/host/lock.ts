import { constants, mkdir, open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import type { Clock } from '../../common/clock.js';
import { KbmError } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import { tryLockFile } from '../../common/native.js';
import type { NodeLock } from '../context.js';

const POLL_MS = 50;
const POLLS_BEFORE_TELLING = 20;
const MAX_POLLS = (10 * 60_000) / POLL_MS;

export function defaultLockFile(): string {
  const user = process.getuid?.() ?? 0;
  return user === 0
    ? '/run/kbm/node.lock'
    : join(process.env.XDG_RUNTIME_DIR ?? tmpdir(), `kbm-${user}.lock`);
}

async function openLockFile(path: string) {
  try {
    await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    return await open(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  } catch (cause) {
    throw fileError('open the lock file', path, cause);
  }
}

interface Waiter {
  clock: Clock;
  progress(message: string): void;
  signal?: AbortSignal | undefined;
}

export function fileLock(path: string, waiter: Waiter): NodeLock {
  return async (job) => {
    const file = await openLockFile(path);
    try {
      for (let polls = 0; !tryLockFile(file.fd); polls++) {
        if (polls === POLLS_BEFORE_TELLING) waiter.progress('Waiting for another kbm command to finish');
        if (polls === MAX_POLLS)
          throw new KbmError('NodeBusy', `another kbm command has held ${path} for 10 minutes`);
        await waiter.clock.sleep(POLL_MS, waiter.signal);
      }
      return await job();
    } finally {
      await file.close();
    }
  };
}
