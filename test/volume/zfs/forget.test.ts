import { expect, it } from 'vitest';
import { PASSPHRASE } from '../../support/luks.js';
import { cutAt, PowerCut } from '../../support/volume-cuts.js';
import { describeOnZfs } from '../../support/zfs-system.js';
import { FIRST, refused, SECOND, THIRD } from '../sealed.js';
import { ACTIVE, atEveryCut, base64, RAW, withPools } from './pools.js';

describeOnZfs('forgetting a dataset', (newZfs) => {
  async function expectDiscarded({ tank, zfs, ours, mounted }) {
    expect([await tank.accepts(FIRST.key), await tank.accepts(SECOND.key)]).toEqual([false, false]);
    expect(zfs('get -H -o value keystatus tank')).toBe('unavailable\n');
    expect(ours().filter((line) => line.startsWith('tank '))).toEqual([]);
    expect(mounted()).not.toContain('tank');
  }

  it('leaves it locked under a key that no ebox holds, and what has another key mounted', async () => {
    const machine = await withPools(newZfs);
    const { zfs, tank, mounted, writes } = machine;
    zfs('create tank/child');
    zfs(`create ${RAW} -o ${ACTIVE}=${base64(THIRD)} tank/nested`, THIRD.key);
    zfs('snapshot tank/child@1');
    zfs('clone -o mountpoint=/elsewhere tank/child@1 tank/clone');
    await tank.forget(FIRST.key);
    await expectDiscarded(machine);
    expect(mounted()).toEqual(['plain', 'tank/nested']);
    writes.length = 0;
    await tank.forget();
    expect(writes).toEqual([]);
  });

  it('refuses a wrong key or a busy dataset before any write, and leaves all mounted', async () => {
    const { zfs, tank, use, mounted, writes } = await withPools(newZfs);
    for (const name of ['busy', 'idle-child']) zfs(`create tank/${name}`);
    await refused(tank.forget(SECOND.key), 'WrongKey');
    const release = use('tank/busy');
    await refused(tank.forget(FIRST.key), 'VolumeBusy', /busy/).finally(release);
    expect([writes, mounted().sort()]).toEqual([[], ['plain', 'tank', 'tank/busy', 'tank/idle-child']]);
  });

  it.each(['staged', 'half activated'])('is finished by a repeat after any cut, when %s', async (start) => {
    const machine = await withPools(newZfs);
    const { tank, volume, found } = machine;
    await tank.stage(SECOND.ebox, FIRST.key);
    if (start === 'half activated') {
      await expect(volume('tank', cutAt(3)).activate(FIRST.key, SECOND.key)).rejects.toThrow(PowerCut);
    }
    const key = start === 'staged' ? FIRST.key : SECOND.key;
    async function forgetOpened(cutter) {
      await tank.open(key);
      await volume('tank', cutter).forget(key);
    }
    const cuts = await atEveryCut(machine, forgetOpened, async () => {
      const { active, staged, untidy } = await tank.inspect();
      const isLeft = Boolean(active ?? staged) || untidy;
      expect((await found()).volumes).toEqual(isLeft ? ['tank'] : []);
      if (isLeft) {
        expect(await tank.otherWaysIn()).toEqual([]);
        await tank.forget((await tank.accepts(key)) ? key : undefined);
      }
      await expectDiscarded(machine);
    });
    expect(cuts).toBeGreaterThanOrEqual(12);
    await expectDiscarded(machine);
  });

  it.each([
    ['passphrase', PASSPHRASE, ['its passphrase']],
    ['hex', Buffer.from(THIRD.key.toString('hex')), ['its hex key']],
    ['raw', THIRD.key, []],
  ])('removes only the properties if the user gave it a %s key', async (format, key, waysIn) => {
    const { zfs, tank, ours } = await withPools(newZfs);
    zfs(`change-key -o keyformat=${format} tank`, key);
    expect(await tank.otherWaysIn()).toEqual(waysIn);
    await tank.forget();
    expect([ours(), await tank.isOpen(), await tank.accepts(key)]).toEqual([[], true, true]);
  });

  it('keeps a key that is also in a key file, and takes no other file for a way in', async () => {
    const { zfs, tank, keyFile, ours } = await withPools(newZfs);
    for (const location of [keyFile(THIRD.key), 'file:///nonexistent/key']) {
      zfs(`set keylocation=${location} tank`);
      expect(await tank.otherWaysIn()).toEqual([]);
    }
    const location = keyFile(FIRST.key);
    zfs(`set keylocation=${location} tank`);
    expect(await tank.otherWaysIn()).toEqual([`the key at ${location}`]);
    await tank.forget(FIRST.key);
    expect([ours(), await tank.isOpen(), await tank.accepts(FIRST.key)]).toEqual([[], true, true]);
  });
});
