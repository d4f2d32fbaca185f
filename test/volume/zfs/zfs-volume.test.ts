import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { createPool, poolNameOf } from '../../../src/volume/zfs/pool.js';
import { cutAt, cuttingRunner, PowerCut } from '../../support/volume-cuts.js';
import { zfsExecutables, zfsStandIn } from '../../support/zfs-stand-in.js';
import { describeOnZfs } from '../../support/zfs-system.js';
import { enrol, FIRST, refused, SECOND, THIRD } from '../sealed.js';
import { ACTIVE, base64, RAW, withPools } from './pools.js';

describeOnZfs('enrolling a dataset', (newZfs) => {
  it.each([
    ['raw', 'prompt', THIRD.key],
    ['raw', 'a file', THIRD.key],
    ['hex', 'prompt', Buffer.from(`${THIRD.key.toString('hex')}\n`)],
    ['passphrase', 'prompt', Buffer.from('correct horse\n')],
  ])('replaces a %s key from %s while locked', async (format, source, key) => {
    const { keyFile, zfs, reboot, volume } = await withPools(newZfs);
    const location = source === 'prompt' ? source : keyFile(key);
    zfs(`create -o encryption=on -o keyformat=${format} -o keylocation=${location} plain/data`, key);
    reboot();
    const data = volume('plain/data');
    expect(await data.otherWaysIn()).toHaveLength(1);
    await refused(data.stage(SECOND.ebox, SECOND.key), 'WrongKey');
    await enrol(data, key, SECOND);
    expect([await data.accepts(key), await data.accepts(SECOND.key)]).toEqual([false, true]);
    expect(zfs('list -H -o keyformat,keylocation plain/data')).toBe('raw\tprompt\n');
    expect(await data.otherWaysIn()).toEqual([]);
  });

  it("shows pivy-zfs's eboxes as foreign, and removes them only with their key", async () => {
    const { ours, zfs, volume } = await withPools(newZfs);
    zfs(
      `create ${RAW} -o rfd77:ebox=${base64(FIRST)} -o rfd77:ebox.new=${base64(THIRD)} plain/data`,
      FIRST.key,
    );
    const data = volume('plain/data');
    await data.stage(SECOND.ebox, FIRST.key);
    await data.forget(FIRST.key);
    expect(await data.inspect()).toMatchObject({ active: undefined, foreign: [THIRD.ebox, FIRST.ebox] });
    await enrol(data, FIRST.key, SECOND);
    expect(ours()).toEqual([`plain/data ${ACTIVE}`, `tank ${ACTIVE}`]);
  });

  it('trusts a received ebox, and never an inherited one', async () => {
    const { pipe, zfs, tank, volume } = await withPools(newZfs);
    zfs('snapshot tank@1');
    pipe('zfs send -w -p tank@1 | zfs recv -u plain/copy');
    expect((await volume('plain/copy').inspect()).active).toEqual(FIRST.ebox);
    await tank.stage(SECOND.ebox, FIRST.key);
    zfs(`create ${RAW} tank/nested`, THIRD.key);
    expect(await volume('tank/nested').inspect()).toMatchObject({
      contents: 'encrypted',
      active: undefined,
      staged: undefined,
    });
  });

  it('refuses a dataset that is unencrypted or a child, and never destroys one', async () => {
    const { writes, zfs, volume } = await withPools(newZfs);
    zfs('create tank/child');
    for (const [name, description] of [
      ['plain', /unencrypted/],
      ['tank/child', /takes its key from tank/],
    ]) {
      expect((await volume(name).inspect()).contents).toBe('other');
      await refused(volume(name).stage(SECOND.ebox, FIRST.key), 'NotEncrypted', description);
      await refused(volume(name).activate(FIRST.key, SECOND.key), 'NotEncrypted', description);
    }
    for (const name of ['plain', 'tank', 'tank/child'])
      await refused(volume(name).format(SECOND), 'VolumeExists');
    expect(writes).toEqual([]);
  });

  it('refuses an ebox that a property cannot hold, and a read-only pool', async () => {
    const { zpool, tank, volume, run } = await withPools(newZfs);
    const large = { ebox: Buffer.alloc(6142), key: SECOND.key };
    await tank.stage(large.ebox.subarray(1), FIRST.key);
    await refused(tank.checkRoom(large.ebox.length), 'VolumeFull', /8192 bytes/);
    await refused(tank.stage(large.ebox, FIRST.key), 'VolumeFull');
    await refused(volume('plain/new').format(large), 'VolumeFull');
    await refused(createPool(['big', '/dev/vdc'], large, run), 'VolumeFull');
    zpool('export tank');
    zpool('import -N -o readonly=on tank');
    await refused(tank.checkRoom(FIRST.ebox.length), 'VolumeReadOnly');
  });

  it('reports a missing pool or parent, a damaged ebox and a missing module', async () => {
    const { zfs, tank, volume } = await withPools(newZfs);
    for (const name of ['absent', 'absent/data', 'tank/no/parent'])
      await refused(volume(name).inspect(), 'VolumeNotFound');
    for (const value of ['-', 'AAAA\nBBBB\tCC']) {
      zfs(['set', `${ACTIVE}=${value}`, 'tank']);
      await refused(tank.inspect(), 'DamagedEbox');
    }
    const { state, run } = zfsStandIn();
    state.moduleLoaded = false;
    await refused(resolveVolume('zfs:tank', run).inspect(), 'NoZfsModule');
  });
});

describe('createPool', () => {
  it.each([
    ['tank /dev/a', 'tank'],
    ['-f -o ashift=12 -O compression=lz4 -m /data tank mirror /dev/a /dev/b', 'tank'],
    ['-fo ashift=12 -Oatime=off -mnone -R /mnt -- tank /dev/a', 'tank'],
    ['tank /dev/a -t scratch', 'scratch'],
  ])('finds the name in "%s"', (args, name) => expect(poolNameOf(args.split(' '))).toBe(name));

  it.each([
    '-O encryption=off tank /dev/a',
    '-fOkeyformat=hex tank /dev/a',
    'tank /dev/a -O keylocation=prompt',
    `-O ${ACTIVE}=x tank /dev/a`,
    '-fn tank /dev/a',
    'tank',
    '/dev/a /dev/b',
    '-o ashift=12',
  ])('refuses "%s"', async (args) => {
    const { run, state } = zfsStandIn();
    await refused(createPool(args.split(' '), FIRST, run), 'Usage');
    expect(state.pools).toEqual({});
  });

  it.each([0, 1])('finishes after a cut at point %i, and leaves an existing pool alone', async (point) => {
    const { run, zfs } = zfsStandIn();
    const args = ['tank', '/dev/vda'];
    await expect(createPool(args, FIRST, cuttingRunner(run, cutAt(point)))).rejects.toThrow(PowerCut);
    const tank = await createPool(args, FIRST, run);
    await refused(createPool(['tank', '/dev/vdb'], SECOND, run), 'ProgramFailed', /pool already exists/);
    expect(await tank.accepts(FIRST.key)).toBe(true);
    expect(zfs(`list -H -o encryption,keyformat,keylocation,${ACTIVE} tank`)).toBe(
      `aes-256-gcm\traw\tprompt\t${base64(FIRST)}\n`,
    );
  });

  it('works through executables on PATH, as far as an unlock after a reboot', async () => {
    const { env, reboot, zfs } = zfsExecutables();
    vi.stubEnv('PATH', env.PATH);
    onTestFinished(() => void vi.unstubAllEnvs());
    const tank = await createPool(['kbm-stand-in', '/nonexistent/vdev'], FIRST);
    reboot();
    await refused(tank.open(SECOND.key), 'WrongKey');
    await tank.open(FIRST.key);
    expect(zfs('list -H -o keystatus,mounted')).toBe('available\tyes\n');
  });
});
