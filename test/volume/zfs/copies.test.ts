import { expect, it } from 'vitest';
import { discoverZfs } from '../../../src/volume/zfs/discover.js';
import { describeOnZfs } from '../../support/zfs-system.js';
import { enrol, FIRST, refused, SECOND, THIRD } from '../sealed.js';
import { ACTIVE, atEveryCut, base64, RAW, withPools } from './pools.js';

describeOnZfs('a replica', (newZfs) => {
  /** `tank/db` on /srv/db, and its replica `plain/db`, whose name sorts first. */
  async function withReplica() {
    const machine = await withPools(newZfs);
    const { zfs, pipe, volume } = machine;
    zfs(`create ${RAW} -o mountpoint=/kbm-test/db -o ${ACTIVE}=${base64(FIRST)} tank/db`, FIRST.key);
    zfs('snapshot tank/db@1');
    pipe('zfs send -w -p tank/db@1 | zfs recv -u plain/db');
    function sendIncrement() {
      zfs('snapshot tank/db@2');
      pipe('zfs send -w -p -i @1 tank/db@2 | zfs recv -u plain/db');
    }
    return { ...machine, source: volume('tank/db'), replica: volume('plain/db'), sendIncrement };
  }
  const AS_COPY = { volumes: ['tank', 'tank/db'], copies: ['plain/db'] };

  it('is a copy, with or without its source, and so is none of its clones or a copy of a child', async () => {
    const { zfs, zpool, pipe, found, replica } = await withReplica();
    zfs('create tank/child');
    zfs('snapshot tank/child@1');
    pipe('zfs send -w -p tank/child@1 | zfs recv -u plain/child');
    await replica.loadKey(FIRST.key);
    zfs('clone plain/db@1 plain/clone');
    expect(await found()).toEqual(AS_COPY);
    zpool('export tank');
    expect(await found()).toEqual({ volumes: [], copies: ['plain/db'] });
  });

  it('gets its key when named, and is mounted only where it hides no live data, locked or not', async () => {
    const { zfs, reboot, replica, mounted, sendIncrement } = await withReplica();
    await refused(replica.open(FIRST.key), 'MountPointInUse', /would hide tank\/db/);
    sendIncrement();
    reboot();
    await refused(replica.open(FIRST.key), 'MountPointInUse', /would hide tank\/db/);
    expect([mounted(), zfs('get -H -o value keystatus plain/db')]).toEqual([[], 'available\n']);
    zfs('destroy -r tank/db');
    await replica.open(FIRST.key);
    expect(mounted()).toEqual(['plain/db']);
  });

  it('stays a copy after a rekeying, and still shows the ebox that the next increment brings', async () => {
    const { found, source, replica, sendIncrement } = await withReplica();
    await enrol(replica, FIRST.key, SECOND);
    expect(await found()).toEqual(AS_COPY);
    await enrol(source, FIRST.key, THIRD);
    sendIncrement();
    expect(await found()).toEqual(AS_COPY);
    expect(await replica.inspect()).toMatchObject({ active: SECOND.ebox, foreign: [THIRD.ebox] });
    expect([await replica.accepts(SECOND.key), await replica.accepts(THIRD.key)]).toEqual([false, true]);
  });

  it('is a volume if it was rekeyed and has no twin here, as data that release 0.1 ran on', async () => {
    const { zfs, found, replica } = await withReplica();
    zfs('destroy -r tank/db');
    await enrol(replica, FIRST.key, SECOND);
    expect(await found()).toEqual({ volumes: ['plain/db', 'tank'], copies: [] });
  });

  it('is reported, and not passed over, if it and its twin were both rekeyed', async () => {
    const { zfs, pipe, run, found, volume, replica } = await withReplica();
    pipe('zfs send -w -p tank/db@1 | zfs recv -u plain/twin');
    zfs('destroy -r tank/db');
    for (const each of [replica, volume('plain/twin')]) await enrol(each, FIRST.key, SECOND);
    const { volumes } = await discoverZfs(run);
    for (const twin of volumes.slice(0, 2)) await refused(twin.inspect(), 'AmbiguousVolume');
    await replica.makeLive();
    expect(await found()).toEqual({ volumes: ['plain/db', 'tank'], copies: ['plain/twin'] });
  });

  it('can be made a volume, whose own replicas are copies, and which gives way to its source', async () => {
    const { pipe, reboot, found, source, replica, mounted } = await withReplica();
    expect([await source.makeLive(), await replica.makeLive(), await replica.makeLive()]).toEqual([
      false,
      true,
      false,
    ]);
    pipe('zfs send -w -p plain/db@1 | zfs recv -u plain/again');
    expect(await found()).toEqual({ volumes: ['plain/db', 'tank', 'tank/db'], copies: ['plain/again'] });
    reboot();
    for (const each of [replica, source]) await each.loadKey(FIRST.key);
    expect([...(await replica.mountTogether([replica, source])).keys()]).toEqual(['zfs:plain/db']);
    expect(mounted()).toEqual(['tank/db']);
  });

  it('is a copy again once it receives another ebox', async () => {
    const { found, source, replica, sendIncrement } = await withReplica();
    await replica.makeLive();
    await enrol(source, FIRST.key, SECOND);
    sendIncrement();
    expect(await found()).toEqual(AS_COPY);
  });

  it('that was made a volume stays in sight until it is wholly forgotten', async () => {
    const machine = await withReplica();
    const { found, replica, volume, ours } = machine;
    await replica.makeLive();
    const isLeft = () => ours().some((line) => line.startsWith('plain/db'));
    await atEveryCut(
      machine,
      (cutter) => volume('plain/db', cutter).forget(),
      async () => expect((await found()).volumes.includes('plain/db')).toBe(isLeft()),
    );
    expect(isLeft()).toBe(false);
  });
});

describeOnZfs('after zfs promote', (newZfs) => {
  async function promoted() {
    const machine = await withPools(newZfs);
    const { zfs, volume } = machine;
    zfs(`create ${RAW} -o ${ACTIVE}=${base64(FIRST)} plain/old`, FIRST.key);
    await volume('plain/old').stage(SECOND.ebox, FIRST.key);
    zfs('snapshot plain/old@1');
    zfs('clone plain/old@1 plain/new');
    zfs('promote plain/new');
    return { ...machine, root: volume('plain/new') };
  }
  const EBOXES = { active: FIRST.ebox, staged: SECOND.ebox };

  it('the new root is the volume, and opens before anything is written', async () => {
    const { reboot, found, root, volume, mounted } = await promoted();
    reboot();
    expect(await found()).toEqual({ volumes: ['plain/new', 'tank'], copies: [] });
    expect(await root.inspect()).toMatchObject({ ...EBOXES, untidy: true });
    expect((await volume('plain/old').inspect()).description).toMatch(/takes its key from plain\/new/);
    await root.open(FIRST.key);
    expect(mounted().sort()).toEqual(['plain/new', 'plain/old']);
  });

  it('tidy moves the eboxes to it, whenever it is cut', async () => {
    const machine = await promoted();
    const { zfs, root, volume, ours } = machine;
    await refused(root.tidy(THIRD.key), 'WrongKey');
    const cuts = await atEveryCut(
      machine,
      (cutter) => volume('plain/new', cutter).tidy(FIRST.key),
      async () => {
        expect(await root.inspect()).toMatchObject(EBOXES);
        await root.tidy(FIRST.key);
        expect(ours().filter((line) => line.startsWith('plain/old'))).toEqual([]);
      },
    );
    expect(cuts).toBe(6);
    zfs('destroy plain/old');
    expect(await root.inspect()).toMatchObject({ ...EBOXES, untidy: false });
  });

  it.each([
    ['activate', (root) => root.activate(FIRST.key, SECOND.key), SECOND],
    ['unstage', (root) => root.unstage(FIRST.key), FIRST],
    ['forget', (root) => root.forget(FIRST.key), undefined],
  ])('%s leaves no old ebox to come back with the next promotion', async (_, job, active) => {
    const { zfs, root, volume } = await promoted();
    await job(root);
    zfs('promote plain/old');
    expect(await volume('plain/old').inspect()).toMatchObject({ active: active?.ebox, staged: undefined });
  });
});
