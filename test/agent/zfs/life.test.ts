import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { unlock } from '../../../src/agent/boot/unlock.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { PASSPHRASE } from '../../support/luks.js';
import { ROOT } from '../../support/needs.js';
import { makeHolders, newCard, rotate, startServerWithHolders, testNode } from '../../support/node.js';
import { describeOnZfs } from '../../support/zfs-system.js';
import { ACTIVE, watching } from '../../volume/zfs/pools.js';

const MANUAL = readFileSync(join(ROOT, 'docs/reference/zfs.md'), 'utf8');
const examplesUnder = (heading) =>
  [
    ...MANUAL.split(`\n## ${heading}\n`)[1]
      .split('\n## ')[0]
      .matchAll(/```sh\n([^]*?)\n```/g),
  ].map(([, text]) => text);
const [BACK_UP, UPDATE, SPLIT_CHILD] = examplesUnder('Backing up');
const [RESTORE] = examplesUnder('Restoring');

describeOnZfs('a node with datasets', (newZfs) => {
  async function enrolledNode() {
    const server = await startServerWithHolders();
    const [node, machine] = [await testNode(server), watching(newZfs())];
    const { zfs, zpool, pipe, volume, found } = machine;
    zpool('create tank /dev/vda');
    zpool('create bak /dev/vdb');
    await node.enroll([volume('tank/data')]);
    zfs('set mountpoint=/kbm-test/web tank/data');
    zfs('create tank/data/mail');
    const volumes = async () => (await found()).volumes.map((name) => volume(name));
    const round = async () => expect((await sync(node.context(), await volumes())).failures).toEqual([]);
    async function unlockAll(options?) {
      const results = await unlock(node.context(), await volumes(), options);
      return results.map(({ volume, outcome }) => `${volume.name} ${outcome}`);
    }
    /** Types an example from the manual. */
    async function follow(example) {
      for (const line of example.split('\n')) {
        const enrolled = /^kbmadm enroll zfs:(\S+)$/.exec(line)?.[1];
        if (enrolled) await node.enroll([volume(enrolled)], { key: PASSPHRASE });
        else if (line === 'kbmadm unlock') await unlockAll();
        else if (line.includes('|')) pipe(line);
        else zfs(line.replace(/^zfs /, ''), PASSPHRASE);
      }
    }
    async function changeHolders(name) {
      const holders = makeHolders(name);
      await rotate(server, holders, round);
      return holders;
    }
    return { ...machine, node, round, unlockAll, follow, changeHolders };
  }

  async function withOnlyTheBackup() {
    const site = await enrolledNode();
    await site.follow(BACK_UP);
    site.writes.length = 0;
    const holders = await site.changeHolders('second');
    site.reboot();
    expect(await site.unlockAll()).toEqual(['zfs:tank/data opened']);
    expect([site.mounted(), site.writes.filter((line) => line.includes(' bak/'))]).toEqual([DATA, []]);
    await site.follow(UPDATE);
    return { ...site, holders, loseSource: () => site.zfs('destroy -r tank/data') };
  }
  const DATA = ['tank/data', 'tank/data/mail'];

  async function expectToBoot({ reboot, unlockAll, mounted, found, round }) {
    reboot();
    expect(await unlockAll()).toEqual(['zfs:tank/data opened']);
    expect([mounted(), (await found()).copies]).toEqual([DATA, ['bak/data']]);
    await round();
  }

  it.each(['the same', 'older than the source'])(
    'restores a backup by card, when its ebox is %s',
    async (age) => {
      const site = await withOnlyTheBackup();
      if (age !== 'the same') await site.changeHolders('third');
      site.loseSource();
      await site.follow(RESTORE);
      expect(site.mounted()).toEqual(DATA);
      await expectToBoot(site);
    },
  );

  it('restores a backup by holders, with the card gone too', async () => {
    const site = await withOnlyTheBackup();
    const [receive, ...rest] = RESTORE.split('\n');
    site.loseSource();
    site.node.cards = [await newCard()];
    await site.follow(receive);
    const outcome = await site.node.recover([site.volume('tank/data')], site.holders.keys.slice(1), {
      noOpen: false,
    });
    expect([outcome.failures, outcome.card, site.mounted()]).toEqual([[], expect.any(String), DATA]);
    await site.follow(rest.join('\n'));
    await expectToBoot(site);
  });

  it('backs up a child that was made a volume, so that holders open it', async () => {
    const { follow, changeHolders, volume, zfs } = await enrolledNode();
    const ofChild = (example) => example.replaceAll('tank/data', 'tank/data/mail');
    await follow(SPLIT_CHILD);
    await follow(ofChild(BACK_UP));
    const holders = await changeHolders('second');
    await follow(ofChild(UPDATE));
    zfs('destroy -r tank/data');
    const backup = volume('bak/data');
    expect(await backup.accepts((await holders.open((await backup.inspect()).active)).key)).toBe(true);
  });

  it('mounts no named replica over live data, in an unlock or a recovery', async () => {
    const { node, holders, volume, reboot, mounted } = await withOnlyTheBackup();
    const both = [volume('bak/data'), volume('tank/data')];
    const refusal = { volume: both[0], error: { code: 'MountPointInUse' } };
    reboot();
    expect(await unlock(node.context(), both)).toMatchObject([refusal, { outcome: 'opened' }]);
    expect(mounted()).toEqual(DATA);
    reboot();
    node.cards = [];
    expect((await node.recover(both, holders.keys.slice(1), { noOpen: false })).failures).toMatchObject([
      refusal,
    ]);
    expect(mounted()).toEqual(DATA);
  });

  it('loads every key and then mounts each file system once, across pools', async () => {
    const { node, zfs, volume, reboot, run, mounted } = await enrolledNode();
    await node.enroll([volume('bak/db')]);
    zfs('set mountpoint=/kbm-test/web/db bak/db');
    reboot();
    const steps = [];
    const watched = watching({
      run(command) {
        if (command.args[0] !== 'get') steps.push(`${command.args[0]} ${command.args.at(-1)}`);
        return run(command);
      },
    });
    await unlock(node.context(), [watched.volume('bak/db'), watched.volume('tank/data')]);
    const order = ['tank/data', 'bak/db', 'tank/data/mail'];
    expect(steps).toEqual(['load-key bak/db', 'load-key tank/data', ...order.map((name) => `mount ${name}`)]);
    expect(mounted()).toEqual(order);
  });

  it('checks a promoted clone, and gives it the ebox at the next sync', async () => {
    const { zfs, unlockAll, round, ours, reboot } = await enrolledNode();
    zfs('snapshot tank/data@1');
    zfs('clone tank/data@1 tank/new');
    zfs('promote tank/new');
    expect(await unlockAll({ check: true })).toEqual(['zfs:tank/new checked']);
    await round();
    expect(ours()).toEqual([`tank/new ${ACTIVE}`]);
    zfs('destroy -r tank/data');
    reboot();
    expect(await unlockAll()).toEqual(['zfs:tank/new opened']);
  });
});
