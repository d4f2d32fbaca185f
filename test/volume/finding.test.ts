import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { KbmError } from '../../src/common/errors.js';
import { discoverVolumes } from '../../src/volume/discover.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { isSameVolume } from '../../src/volume/same.js';
import { createPool } from '../../src/volume/zfs/pool.js';
import { imageFile } from '../support/luks.js';
import { scratchFolder } from '../support/scratch.js';
import { zfsStandIn } from '../support/zfs-stand-in.js';
import { FIRST, refused, SECOND } from './sealed.js';

describe('resolveVolume', () => {
  it.each([
    ['/dev/sdb', 'luks:/dev/sdb'],
    ['LUKS:/dev/sdb', 'luks:/dev/sdb'],
    ['./absent.img', `luks:${process.cwd()}/absent.img`],
    ['luks:--help', `luks:${process.cwd()}/--help`],
    ['UUID=0A1B-2c3d', 'luks:/dev/disk/by-uuid/0a1b-2c3d'],
    ['luks:PARTUUID="0a1b-01"', 'luks:/dev/disk/by-partuuid/0a1b-01'],
    ['LABEL=My disk/2', 'luks:/dev/disk/by-label/My\\x20disk\\x2f2'],
    ['tank', 'zfs:tank'],
    ['tank/a:b', 'zfs:tank/a:b'],
    ['file:/etc/key.ebox', 'file:/etc/key.ebox'],
  ])('reads %s as %s', (spec, name) => expect(resolveVolume(spec).name).toBe(name));

  it('takes a bare name for a path if it is a file here, but not if it is a directory', () => {
    const before = process.cwd();
    process.chdir(scratchFolder());
    onTestFinished(() => process.chdir(before));
    writeFileSync('disk.img', '');
    mkdirSync('tank');
    expect(['disk.img', 'zfs:disk.img', 'tank'].map((spec) => resolveVolume(spec).name)).toEqual([
      `luks:${join(process.cwd(), 'disk.img')}`,
      'zfs:disk.img',
      'zfs:tank',
    ]);
  });

  it.each(['', 'luks:', '-a', 'tank@snapshot', 'tank/', 'zfs:/dev/sdb', 'tank\n'])('refuses %j', (spec) => {
    expect(() => resolveVolume(spec)).toThrow(KbmError);
  });
});

const missing = async ({ program }) => {
  throw new KbmError('ProgramMissing', `${program} is not installed`);
};
const discovered = async (run) => (await discoverVolumes(run)).map(({ name }) => name);

describe('discoverVolumes', () => {
  it('finds encryption roots with an ebox of their own, parents first', async () => {
    const { run, zfs, zpool } = zfsStandIn(undefined, missing);
    await createPool(['tank', '/dev/vda'], FIRST, run);
    await createPool(['away', '/dev/vdb'], FIRST, run);
    zpool('export away');
    zfs('create -o com.joyent.kbm:ebox=AAAA tank/child');
    for (const name of ['half', 'theirs'])
      zfs(`create -o encryption=on -o keyformat=raw tank/${name}`, SECOND.key);
    await resolveVolume('zfs:tank/half', run).stage(FIRST.ebox, SECOND.key);
    expect(await discovered(run)).toEqual(['zfs:tank', 'zfs:tank/half']);
  });

  it('finds none without the tools or the module, and reports other failures', async () => {
    expect(await discovered(missing)).toEqual([]);
    const { run, state } = zfsStandIn(undefined, missing);
    state.moduleLoaded = false;
    expect(await discovered(run)).toEqual([]);
    await refused(
      discovered(async () => ({ code: 1, stdout: '', stderr: 'Permission denied\n' })),
      'VolumeAccess',
    );
  });
});

describe('a bare name that is also a disk', () => {
  const dev = scratchFolder();
  for (const folder of ['mapper', 'vg', 'tank']) mkdirSync(join(dev, folder));
  for (const name of ['sdb', 'mapper/data', 'mapper/tank', 'vg/lv', 'tank/new'])
    writeFileSync(join(dev, name), '');

  it.each([
    ['sdb', 'sdb'],
    ['data', 'mapper/data'],
    ['vg/lv', 'vg/lv'],
    ['tank/new', 'tank/new'],
  ])('says that %s may be the device, with or without ZFS', async (name, device) => {
    const { run } = zfsStandIn(undefined, missing);
    await createPool(['tank', '/dev/vda'], FIRST, run);
    for (const each of [run, missing])
      await refused(
        resolveVolume(name, each, dev).inspect(),
        'VolumeNotFound',
        new RegExp(`a device ${dev}/${device}$`),
      );
  });

  it('stays a dataset if there is one, or with its prefix', async () => {
    const { run } = zfsStandIn(undefined, missing);
    await createPool(['tank', '/dev/vda'], FIRST, run);
    expect((await resolveVolume('tank', run, dev).inspect()).active).toEqual(FIRST.ebox);
    expect((await resolveVolume('zfs:tank/new', run, dev).inspect()).contents).toBe('blank');
    await refused(resolveVolume('null', missing).inspect(), 'ProgramMissing');
  });
});

describe('isSameVolume', () => {
  it('goes by the device or file, and not by its name or contents', async () => {
    const [disk, twin] = [imageFile(), imageFile()];
    symlinkSync(disk, `${disk}.link`);
    const same = (a, b) => isSameVolume(resolveVolume(a), resolveVolume(b));
    expect(await same(disk, `${disk}.link`)).toBe(true);
    expect(await same(`file:${disk}`, `file:${disk}.link`)).toBe(true);
    expect(await same('tank', 'zfs:tank')).toBe(true);
    expect(await same(disk, twin)).toBe(false);
    expect(await same(disk, `file:${disk}`)).toBe(false);
    expect(await same(`${disk}.gone`, `${twin}.gone`)).toBe(false);
  });
});
