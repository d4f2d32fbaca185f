// The kernel's real keyring, as one test node sees it.
import { readFileSync } from 'node:fs';
import { Handover } from '../../src/agent/boot/handover.js';
import { sha256 } from '../../src/common/bytes.js';
import { systemClock } from '../../src/common/clock.js';
import { eraseKey, listUserKeys } from '../../src/common/native.js';

const prefixOf = (lockFile) => `kbm:${sha256(lockFile).toString('hex').slice(0, 16)}:`;

/** What the kernel holds for the node with this lock file. Unlike the product's readers, it erases nothing. */
export const keysOf = (lockFile) =>
  (listUserKeys() ?? []).filter(({ name }) => name.startsWith(prefixOf(lockFile)));

/** What a reboot does to them. */
export function dropKeys(lockFile) {
  for (const { serial } of keysOf(lockFile)) eraseKey(serial);
}

export const handoverOf = (lockFile, clock = systemClock) => new Handover(lockFile, clock);

/** The kernel's own account of a key. Its timeout is `perm`, or a rounded time such as `1d`. */
export function kernelRecord({ serial }) {
  const start = serial.toString(16).padStart(8, '0');
  const lines = readFileSync('/proc/keys', 'utf8').split('\n');
  const [, , , timeout, permissions] = lines.find((line) => line.startsWith(start)).split(/ +/);
  return { timeout, permissions };
}
