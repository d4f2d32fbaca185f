import { writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { imageFile } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders } from '../../support/node.js';
import { nodeCommands } from '../../support/site.js';
import { zfsExecutables } from '../../support/zfs-stand-in.js';

describeNeeding(['cryptsetup'], 'kbmd --once with nothing to open', () => {
  let node;
  let zfs;
  let disk;
  const briefly = (...flags) => node.run(['kbmd', '--once', '--boot-timeout', '0.1s', ...flags]);
  const failure = (cause) => ({ code: 1, stderr: expect.stringMatching(cause) });

  beforeAll(async () => {
    [zfs, disk] = [zfsExecutables(), imageFile()];
    const { env } = await startServerWithHolders();
    node = nodeCommands({ ...env, KBM_CARD: 'virtual:node.card', SYSTEMD_CRYPTTAB: 'crypttab' });
    node.env.PATH = `${zfs.folder}:${node.env.PATH}`;
    await node.newCardFile('node.card');
    await node.succeed(['kbmadm', 'enroll', disk, '--format']);
  });

  it('fails without any volume, and succeeds if crypttab has them all', async () => {
    expect(await briefly()).toMatchObject(failure(/no disk or imported ZFS pool has one/));
    writeFileSync(node.path('crypttab'), `data ${disk} /run/kbm/key.sock\n`);
    expect(await briefly()).toMatchObject({ code: 0 });
  });

  it("advises the socket for a data volume's line, and never for one that opens in the initramfs", async () => {
    writeFileSync(node.path('crypttab'), `data ${disk} none luks\n`);
    expect((await briefly('--volume', disk)).stderr).toContain('/run/kbm/key.sock');
    writeFileSync(node.path('crypttab'), `root ${disk} none luks,initramfs,x-initrd.attach\n`);
    expect(await briefly('--volume', disk)).toMatchObject({
      code: 0,
      stderr: expect.not.stringContaining('key.sock'),
    });
    writeFileSync(node.path('crypttab'), `data ${disk} /run/kbm/key.sock\n`);
  });

  it('fails while no pool is imported, names a replica, and opens a pool that comes late', async () => {
    await node.succeed('kbmadm create-zpool -- tank /dev/null');
    zfs.zpool('create bak /dev/zero');
    zfs.zfs('snapshot tank@1');
    zfs.pipe('zfs send -w -R tank@1 | zfs recv -u bak/tank');
    for (const pool of ['tank', 'bak']) zfs.zpool(`export ${pool}`);
    expect(await briefly('--volume', disk)).toMatchObject(failure(/no ZFS pool is imported[^]*tank, bak/));
    writeFileSync(node.path('crypttab'), '');
    zfs.zpool('import -N bak');
    const waiting = node.start('kbmd --once');
    await waiting.waitFor(/zfs:bak\/tank.*left alone, as it is a replica/);
    zfs.zpool('import -N tank');
    expect(await waiting.finished).toMatchObject({ code: 0 });
    expect(zfs.zfs('mount')).toMatch(/^tank +\/tank\n$/);
  });
});

it('prints its completion script, and completes its flags', async () => {
  const { succeed } = nodeCommands();
  expect((await succeed('kbmd completion')).stdout).toContain('_kbmd_yargs_completions');
  expect((await succeed('kbmd --get-yargs-completions kbmd --o')).stdout).toContain('--once');
});
