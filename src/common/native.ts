import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { KbmError } from './errors.js';
import { PACKAGE_ROOT } from './package.js';

/** native-shims/shims.c. Each function returns 0 or an errno. */
interface Shims {
  forbidCoreDumps(): number;
  lockMemory(): number;
  tryFlock(descriptor: number): number;
  sendDatagram(path: Buffer, message: Buffer): number;
}

function shims(): Shims {
  try {
    return createRequire(PACKAGE_ROOT)('./native-shims/build/Release/shims.node') as Shims;
  } catch (cause) {
    throw new KbmError('NativeAddonMissing', "kbm's native addon is not built", {
      hint: 'Install a compiler and the PC/SC headers (apt-get install g++ make python3 libpcsclite-dev), then install kbm again.',
      cause,
    });
  }
}

function check(errno: number, action: string): void {
  if (errno !== 0) throw new KbmError('SystemCall', `cannot ${action}: ${getSystemErrorName(-errno)}`);
}

export function forbidCoreDumps(): void {
  check(shims().forbidCoreDumps(), 'turn off core dumps');
}

/** Keeps the whole process out of swap. False if it lacks the privilege. */
export function lockMemory(): boolean {
  return shims().lockMemory() === 0;
}

/** False if somebody else has the lock. The kernel drops it with the descriptor, so it is never stale. */
export function tryLockFile(descriptor: number): boolean {
  const errno = shims().tryFlock(descriptor);
  if (errno === constants.errno.EWOULDBLOCK) return false;
  check(errno, 'lock a file');
  return true;
}

/** Sends systemd a line such as `READY=1`. Does nothing outside a unit that expects it. */
export function notifyServiceManager(state: string, socket = process.env.NOTIFY_SOCKET): void {
  if (!socket) return;
  check(shims().sendDatagram(Buffer.from(socket.replace(/^@/, '\0')), Buffer.from(state)), 'notify systemd');
}
