import { spawnSync } from 'node:child_process';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { hasCode, KbmError } from './errors.js';
import { installHint, PACKAGE_ROOT } from './package.js';

/** native-shims/shims.c. Each function returns 0 or an errno. */
interface Shims {
  forbidCoreDumps(): number;
  tryFlock(descriptor: number): number;
  sendDatagram(path: Buffer, message: Buffer): number;
  checkPeerUser(descriptor: number): number;
  getPeerAddress(descriptor: number, address: Buffer): number;
  // The rest are on Linux only.
  addUserKey(name: string, secret: Buffer, timeoutSeconds: number): number;
  invalidateKey(serial: number): number;
  /** These two return the size of the whole answer, or an errno negated. */
  readKey(serial: number, answer: Buffer): number;
  describeKey(serial: number, answer: Buffer): number;
}

const MAX_ADDRESS_BYTES = 108;
/** KEY_SPEC_USER_KEYRING. */
const USER_KEYRING = -4;

function shims(): Shims {
  try {
    return createRequire(PACKAGE_ROOT)('./native-shims/build/Release/shims.node') as Shims;
  } catch (cause) {
    throw new KbmError('NativeAddonMissing', "kbm's native addon is missing or does not load", {
      hint: installHint(
        'kbm-common',
        'Install a compiler and the PC/SC headers (apt-get install g++ make python3 libpcsclite-dev), then install kbm again.',
      ),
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
  try {
    check(
      shims().sendDatagram(Buffer.from(socket.replace(/^@/, '\0')), Buffer.from(state)),
      'notify systemd',
    );
  } catch (error) {
    // A server runs without the addon, and systemd would stop one that never said it was ready.
    if (!hasCode(error, 'NativeAddonMissing')) throw error;
    const env = { ...process.env, NOTIFY_SOCKET: socket };
    if (spawnSync('systemd-notify', [state], { env }).error) throw error;
  }
}

/** Node has no public way to a socket's descriptor. */
const descriptorOf = (socket: Socket) => (socket as Socket & { _handle: { fd: number } })._handle.fd;

/** Whether the other end of a Unix socket was opened by the user whom we run as. */
export function isPeerOurUser(socket: Socket): boolean {
  const errno = shims().checkPeerUser(descriptorOf(socket));
  if (errno === constants.errno.EACCES) return false;
  check(errno, "read a peer's credentials");
  return true;
}

/** What the other end of a Unix socket is bound to, if anything. An abstract address begins with NUL. */
export function peerAddress(socket: Socket): string {
  const address = Buffer.alloc(MAX_ADDRESS_BYTES);
  check(shims().getPeerAddress(descriptorOf(socket), address), "read a peer's address");
  return address.toString().replace(/\0+$/, '');
}

/** Undefined if the key has gone, or the kernel refuses. */
function fetchFromKey(call: 'readKey' | 'describeKey', serial: number): Buffer | undefined {
  for (let room = 256; ; ) {
    const answer = Buffer.alloc(room);
    const size = shims()[call](serial, answer);
    if (size < 0) return undefined;
    if (size <= room) return answer.subarray(0, size);
    answer.fill(0);
    room = size;
  }
}

export const readKey = (serial: number) => fetchFromKey('readKey', serial);

/** The keys that our user owns in the kernel's user keyring. Undefined where there is none, or it is refused. */
export function listUserKeys(): { serial: number; name: string }[] | undefined {
  const serials = process.platform === 'linux' ? readKey(USER_KEYRING) : undefined;
  if (!serials) return undefined;
  return [...new Int32Array(serials.buffer, serials.byteOffset, serials.length / 4)].flatMap((serial) => {
    const description = fetchFromKey('describeKey', serial)?.toString() ?? '';
    const [, owner, name] = /^user;(\d+);-?\d+;\w+;(.*)\0$/.exec(description) ?? [];
    return name && Number(owner) === process.geteuid?.() ? { serial, name } : [];
  });
}

/** Only our user can read it, and it outlives this process. The timeout goes by the wall clock, and 0 is none. */
export function addUserKey(name: string, secret: Buffer, timeoutSeconds: number): void {
  check(shims().addUserKey(name, secret, timeoutSeconds), "add a key to the kernel's keyring");
}

export function eraseKey(serial: number): void {
  const errno = shims().invalidateKey(serial);
  // Another process may have been quicker.
  if (fetchFromKey('describeKey', serial)) check(errno, "erase a key from the kernel's keyring");
}
