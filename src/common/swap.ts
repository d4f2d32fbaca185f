// kbm cannot lock its memory, because V8 aborts when it hands back a locked page. The system must protect it.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Logger } from './log.js';

/** Undefined for whatever cannot be read, which then never counts as protection. */
function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

const read = (...path: string[]) => attempt(() => readFileSync(join(...path), 'utf8').trim());

/** What a unit's MemorySwapMax=0 sets. Version 1 of cgroups has no such file, and ignores the setting. */
function cgroupForbidsSwap(root: string): boolean {
  let group = /^0::(\/.*)$/m.exec(read(root, 'proc/self/cgroup') ?? '')?.[1];
  // A group outside our namespace is not under the mount.
  if (group === undefined || group.split('/').includes('..')) return false;
  for (; read(root, 'sys/fs/cgroup', group, 'memory.swap.max') !== '0'; group = dirname(group)) {
    if (group === '/') return false;
  }
  return true;
}

/** `device` is a folder of sysfs. Protected are dm-crypt, zram that writes to no disk, and what lies on them alone. */
function isProtected(device: string): boolean {
  if (/^CRYPT-(PLAIN|LUKS[12])-/.test(read(device, 'dm/uuid') ?? '')) return true;
  if (basename(device).startsWith('zram')) return (read(device, 'backing_dev') ?? 'none') === 'none';
  const beneath = attempt(() => readdirSync(join(device, 'slaves'))) ?? [];
  return beneath.length > 0 && beneath.every((name) => isProtected(join(device, 'slaves', name)));
}

function isAreaProtected(root: string, path: string, type: string | undefined): boolean {
  if (type === 'partition') return isProtected(join(root, 'sys/class/block', basename(path)));
  const number = attempt(() => statSync(join(root, path)).dev);
  // Linux packs 12 bits of major number between the minor's low 8 and high 12.
  const device = number && `${(number >>> 8) & 0xfff}:${(number & 0xff) | ((number >>> 12) & 0xfff00)}`;
  return device ? isProtected(join(root, 'sys/dev/block', device)) : false;
}

function linuxRisk(root: string): string | undefined {
  if (cgroupForbidsSwap(root) || /^SwapTotal: +0 kB$/m.test(read(root, 'proc/meminfo') ?? ''))
    return undefined;
  const areas = read(root, 'proc/swaps')?.split('\n').slice(1);
  const exposed = areas?.flatMap((line) => {
    const [path = '', type] = line.split(/\s+/);
    return isAreaProtected(root, path, type) ? [] : path;
  }) ?? ['swap'];
  if (exposed.length === 0) return undefined;
  return `keys may be written to ${exposed.join(', ')} unencrypted: run under systemd with MemorySwapMax=0 (it needs cgroup v2), encrypt swap with dm-crypt, or turn swap off`;
}

/** Logs one warning unless something keeps this process's memory off plain disks. `root` holds /proc and /sys. */
export function warnOfSwap(log: Pick<Logger, 'warn'>, root = '/', platform = process.platform): void {
  const risk =
    platform === 'linux'
      ? linuxRisk(root)
      : 'keys may be written to swap, and kbm cannot tell on this system whether that is encrypted: encrypt swap, or turn it off';
  if (risk) log.warn(risk);
}
