import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { warnOfSwap } from '../../src/common/swap.js';
import { scratchFolder } from '../support/scratch.js';

const swaps = (...paths) => ({
  'proc/swaps': [
    'Filename\t\t\t\tType\t\tSize\t\tUsed\t\tPriority\n',
    ...paths.map(
      (path) => `${path}    ${path.startsWith('/dev/') ? 'partition' : 'file'}\t1048572\t\t0\t\t-2\n`,
    ),
  ].join(''),
});
const UNIT = 'system.slice/kbmd.service';
const PLAIN = {
  ...swaps('/dev/sda2'),
  'proc/self/cgroup': `0::/${UNIT}\n`,
  'proc/meminfo': 'SwapTotal:  1048572 kB\n',
};
const limit = (group, value) => ({ [`sys/fs/cgroup/${group}/memory.swap.max`]: `${value}\n` });
const mapped = (path, uuid) => ({ [`sys/class/block/${path}/dm/uuid`]: `${uuid}\n` });
const zram = (backing) => ({ ...swaps('/dev/zram0'), 'sys/class/block/zram0/backing_dev': `${backing}\n` });
const CRYPT = { ...swaps('/dev/dm-0'), ...mapped('dm-0', 'CRYPT-PLAIN-swap') };
const LVM = { ...CRYPT, ...mapped('dm-0', 'LVM-x'), ...mapped('dm-0/slaves/dm-1', 'CRYPT-LUKS2-1-root') };
const FILE = { ...swaps('/swap.img'), 'swap.img': '' };
const scratchDevice = execFileSync('stat', ['-c', '%Hd:%Ld', scratchFolder()]).toString().trim();

function warnings(files, platform = 'linux') {
  const [root, logged] = [scratchFolder(), []];
  for (const [path, text] of Object.entries({ ...PLAIN, ...files })) {
    if (text === undefined) continue;
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  warnOfSwap({ warn: (message) => logged.push(message) }, root, platform);
  return logged;
}

it.each([
  ['no swap', swaps()],
  ['a kernel that cannot swap', { 'proc/swaps': undefined, 'proc/meminfo': 'SwapTotal:       0 kB\n' }],
  ['a unit that may not swap', limit(UNIT, 0)],
  ['a slice that may not swap', { ...limit(UNIT, 'max'), ...limit('system.slice', 0) }],
  ['a container that may not swap', { 'proc/self/cgroup': '0::/\n', ...limit('.', 0) }],
  ['swap on dm-crypt', CRYPT],
  ['swap on LVM on LUKS', LVM],
  ['a swap file on LUKS', { ...FILE, [`sys/dev/block/${scratchDevice}/dm/uuid`]: 'CRYPT-LUKS1-1-root\n' }],
  ['swap in RAM', zram('none')],
])('says nothing with %s', (_, files) => expect(warnings(files)).toEqual([]));

it.each([
  ['a plain partition', {}, '/dev/sda2'],
  ['a unit that may swap a little', limit(UNIT, 4096), '/dev/sda2'],
  ['a limit on another unit', limit('system.slice/other.service', 0), '/dev/sda2'],
  ['cgroup v1', { 'proc/self/cgroup': `4:memory:/${UNIT}\n`, ...limit(UNIT, 0) }, '/dev/sda2'],
  ['a group outside the namespace', { 'proc/self/cgroup': '0::/../other\n', ...limit('.', 0) }, '/dev/sda2'],
  ['one plain area among others', { ...CRYPT, ...swaps('/dev/dm-0', '/dev/sdb') }, '/dev/sdb'],
  ['dm-integrity alone', { ...CRYPT, ...mapped('dm-0', 'CRYPT-INTEGRITY-swap') }, '/dev/dm-0'],
  [
    'LVM that is partly on a plain disk',
    { ...LVM, 'sys/class/block/dm-0/slaves/sdb/dev': '8:16\n' },
    '/dev/dm-0',
  ],
  ['a swap file on a plain disk', FILE, '/swap.img'],
  ['zram that writes back to a disk', zram('/dev/sda2'), '/dev/zram0'],
  ['a list of swap areas that is hidden', { 'proc/swaps': undefined, 'proc/meminfo': undefined }, 'swap'],
])('warns once, and names the fix, with %s', (_, files, area) =>
  expect(warnings(files)).toEqual([
    expect.stringMatching(`written to ${area} unencrypted: .*MemorySwapMax=0`),
  ]),
);

it('says that it cannot tell on illumos', () => {
  expect(warnings(swaps(), 'sunos')).toEqual([expect.stringMatching(/cannot tell.*encrypt swap/)]);
});
