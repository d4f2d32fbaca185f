import { expect, it } from 'vitest';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { describeOnZfs } from '../../support/zfs-system.js';
import { FIRST, refused, SECOND } from '../sealed.js';
import { ACTIVE, base64, RAW, withPools } from './pools.js';

describeOnZfs('opening a dataset', (newZfs) => {
  it('loads the key and mounts its own children, outermost first', async () => {
    const { zfs, reboot, tank, mounted } = await withPools(newZfs);
    for (const args of [
      '-o mountpoint=/srv/deep/down tank/a',
      '-o mountpoint=/srv/deep tank/b',
      '-o canmount=noauto tank/manual',
      '-o mountpoint=legacy tank/legacy',
      '-o zoned=on tank/zone',
      '-o encryption=off tank/clear',
    ])
      zfs(`create -u ${args}`);
    zfs('create -V 8M tank/vol');
    zfs(`create -u ${RAW} tank/nested`, SECOND.key);
    zfs('create -u -o encryption=off tank/nested/clear');
    reboot();
    await refused(tank.open(SECOND.key), 'WrongKey');
    expect(await tank.isOpen()).toBe(false);
    await tank.open(FIRST.key);
    await tank.open(FIRST.key);
    expect(mounted().filter((name) => /\/[ab]$/.test(name))).toEqual(['tank/b', 'tank/a']);
    expect(mounted().filter((name) => !/\/[ab]$/.test(name))).toEqual(['tank', 'tank/clear']);
    expect(await tank.isOpen()).toBe(true);
  });

  it('checks the key even when it is loaded already, and mounts the rest if one mount fails', async () => {
    const { zfs, tank, run } = await withPools(newZfs);
    zfs('create -u tank/a');
    zfs('create -u tank/b');
    await refused(tank.open(SECOND.key), 'WrongKey');
    const failing = async (command) =>
      command.args.join(' ') === 'mount tank/a'
        ? { code: 1, stdout: '', stderr: 'directory is not empty\n' }
        : run(command);
    await refused(
      resolveVolume('zfs:tank', failing).open(FIRST.key),
      'ProgramFailed',
      /mount tank\/a: directory is not/,
    );
    expect(zfs('list -H -o mounted -r tank')).toBe('yes\nno\nyes\n');
  });

  it('mounts a clone outside its subtree, and passes over an interrupted receive', async () => {
    const { zfs, pipe, reboot, volume, mounted } = await withPools(newZfs);
    zfs(`create ${RAW} -o ${ACTIVE}=${base64(SECOND)} plain/data`, SECOND.key);
    zfs('snapshot plain/data@1');
    zfs('clone plain/data@1 plain/outside');
    zfs('snapshot plain@1');
    pipe('zfs send plain@1 | head -c 20000 | zfs recv -s plain/data/partial');
    expect(() => zfs('mount plain/data/partial')).toThrow(/partially-completed/);
    reboot();
    await volume('plain/data').open(SECOND.key);
    expect([mounted(), await volume('plain/data').isOpen()]).toEqual([['plain/data', 'plain/outside'], true]);
  });

  it('mounts again what it would hide, and hides nothing that is busy', async () => {
    const { zfs, reboot, tank, use, mounted } = await withPools(newZfs);
    zfs('create -u -o mountpoint=/web tank/web');
    zfs('create -u -o mountpoint=/web/db plain/db');
    zfs('create -u -o mountpoint=/somewhere/else plain/db/logs');
    reboot();
    for (const name of ['plain/db', 'plain/db/logs']) zfs(`mount ${name}`);
    const release = use('plain/db');
    await refused(tank.open(FIRST.key), 'MountPointInUse', /tank\/web .* would hide .*busy/).finally(release);
    expect(mounted().sort()).toEqual(['plain/db', 'plain/db/logs', 'tank']);
    await tank.open(FIRST.key);
    expect(mounted()).toEqual(['tank', 'tank/web', 'plain/db', 'plain/db/logs']);
  });

  it('never mounts on the mount point of another', async () => {
    const { zfs, tank, mounted } = await withPools(newZfs);
    zfs('create -o mountpoint=/web plain/web');
    zfs('create -u -o mountpoint=/web tank/web');
    await refused(tank.open(FIRST.key), 'MountPointInUse', /would hide plain\/web/);
    expect(mounted()).not.toContain('tank/web');
  });
});
