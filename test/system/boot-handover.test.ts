// What one process of a boot leaves for the next, through the real executables and the kernel's keyring.
import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { keptSecrets } from '../../src/agent/boot/recovered.js';
import { parseSshKey, sshFingerprint } from '../../src/common/crypto/ssh-key.js';
import { YEAR } from '../support/clocks.js';
import { fakeClock } from '../support/faketime.js';
import { askForKeys } from '../support/key-asker.js';
import { dropKeys, handoverOf, keysOf } from '../support/keyring.js';
import { imageFile, luksAccepts } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { startServerWithHolders } from '../support/node.js';
import { executable, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { nodeCommands } from '../support/site.js';
import { zfsExecutables } from '../support/zfs-stand-in.js';

const WAITING = /Waiting for an operator to approve request ([\w-]{36})/;
const NEEDS = ['cryptsetup', 'python3', 'systemd-socket-activate', 'faketime'];

describeNeeding(NEEDS, 'the processes of one boot', () => {
  let server;
  let node;
  let zfs;
  let root;
  let lockFile;
  let card;
  let holderKeys;
  let boots = 0;
  const refused = (text) => ({ code: 1, stderr: expect.stringMatching(text) });
  const isMounted = () => zfs.zfs('get -H -o value mounted tank') === 'yes\n';
  const releases = async () => (await server.audit('action=pin.release')).length;
  /** It sees the root alone. */
  const inImage = (command, env = {}) =>
    node.run(command, { env: { KBM_INITRAMFS: 'true', KBM_VOLUMES: root, ...env } });

  function reboot() {
    dropKeys(lockFile);
    zfs.reboot();
  }

  async function startDaemon() {
    const socket = node.path(`${++boots}.sock`);
    const passed = Object.keys(node.env).map((variable) => `--setenv=${variable}`);
    const kbmd = [executable('kbmd'), '--no-open', '--boot-timeout', '0'];
    const daemon = node.start(['systemd-socket-activate', '--listen', socket, ...passed, ...kbmd]);
    await daemon.waitFor(/Listening on/);
    return { daemon, rootKey: askForKeys(socket, 'root').then(([key]) => key) };
  }

  beforeAll(async () => {
    [server, zfs, root] = [await startServerWithHolders(), zfsExecutables(), imageFile()];
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    node.env.PATH = `${zfs.folder}:${node.env.PATH}`;
    lockFile = node.path('node.lock');
    writeFileSync(node.path('systemctl'), '#!/bin/sh\necho inactive\n', { mode: 0o755 });
    for (const name of ['node.card', 'new.card']) await node.newCardFile(name);
    await node.succeed(['kbmadm', 'enroll', root, '--format']);
    await node.succeed(`kbmadm create-zpool --volume ${root} -- tank /dev/null`);
    node.env.KBM_VOLUMES = `${root},zfs:tank`;
    writeFileSync(node.path('crypttab'), `root ${root} /run/kbm/key.sock\n`);
    const [{ guid }] = await server.ok('GET', '/pivtokens');
    card = { path: `/pivtokens/${guid}` };
    holderKeys = server.holders
      .keyFiles()
      .slice(1)
      .flatMap((path) => ['--key', path])
      .join(' ');
  });

  it('share one approval, whatever the clock does, until it is overdue', async () => {
    reboot();
    await releaseOf(server).setPolicy(card, 'approval');
    const before = await releases();
    const { daemon, rootKey } = await startDaemon();
    const once = node.start('kbmd --once');
    const [[, id], [, sameId]] = [await daemon.waitFor(WAITING), await once.waitFor(WAITING)];
    expect([sameId, keysOf(lockFile)]).toEqual([id, []]);
    await releaseOf(server).decide(id, 'ACCEPTED');
    expect(luksAccepts(root, await rootKey)).toBe(true);
    // It would hold the lock until the root is open, which here it never is.
    const { stderr } = await daemon.stop();
    expect([(await once.finished).code, isMounted()]).toEqual([0, true]);
    const kept = keysOf(lockFile);
    expect(kept).toHaveLength(1);

    zfs.reboot();
    await node.succeed('kbmd --once', { env: fakeClock({ offset: YEAR }).env });
    // The key's name holds its deadline.
    expect([isMounted(), keysOf(lockFile), await releases()]).toEqual([true, kept, before + 1]);

    const [own, later] = [node.start('kbmadm unlock --check'), node.start('kbmd --no-open')];
    await Promise.all([own.waitFor(WAITING), later.waitFor(/started/)]);
    await own.stop();

    const handover = handoverOf(lockFile);
    const [{ name, millisecondsLeft }] = handover.list('pin');
    expect(millisecondsLeft).toBeLessThanOrEqual(300_000);
    const pin = handover.read('pin', name);
    handover.put('pin', name, pin, 100);
    await until(() => keysOf(lockFile).length === 0, 'the daemon to erase the PIN');
    await later.stop();
    expect(stderr + once.output()).not.toContain(pin.toString());
    zfs.reboot();
    expect(await node.run('kbmd --once --boot-timeout 0.2s')).toMatchObject(refused(WAITING));
  });

  it.each(['unlock', 'sync', 'card reset --yes', 'join https://127.0.0.1:1'])(
    'refuse kbmadm %s in the initramfs',
    async (command) => {
      expect(await inImage(`kbmadm ${command}`)).toMatchObject(refused(/does not run in the initramfs/));
    },
  );

  it('go on after a recovery in the initramfs, and finish it without the holders', async () => {
    reboot();
    const { daemon, rootKey } = await startDaemon();
    await daemon.waitFor(WAITING);
    const newCard = { KBM_CARD: 'virtual:new.card' };
    const untouched = () => [readFileSync(node.path('new.card')), readFileSync(root).subarray(0, 32_768)];
    const before = untouched();
    const tested = await inImage(`kbmadm recover --no-open ${holderKeys}`, newCard);
    expect([tested.code, tested.stderr, keysOf(lockFile)]).toEqual([
      0,
      expect.stringContaining('only tested'),
      [],
    ]);

    const first = await inImage(`kbmadm recover ${holderKeys}`, newCard);
    expect(first.stderr).toMatch(/The boot now goes on\.\n.*new card.*no holders for 7[12] hours/);
    expect([first.code, untouched()]).toEqual([0, before]);
    const key = await rootKey;
    expect(luksAccepts(root, key)).toBe(true);
    await daemon.waitFor(/a recovery is not finished.*7[12] hours/);
    const [kept, [{ recoveryToken }]] = [keysOf(lockFile), keptSecrets({ handover: handoverOf(lockFile) })];
    const outputs = [first, await daemon.stop()];

    Object.assign(node.env, newCard);
    outputs.push(await node.succeed('kbmd --once'));
    expect(isMounted()).toBe(true);
    expect(await node.run('kbmadm unlock --check')).toMatchObject(refused(/is not here/));
    outputs.push(await inImage('kbmadm status'));
    expect(outputs.at(-1).stdout).toMatch(/^Recovery +a recovery is not finished.*71 hours/m);

    const finish = 'kbmadm recover --yes --no-open';
    outputs.push(await node.succeed(finish, { env: { KBMAPI_URL: '' } }));
    expect(outputs.at(-1).stderr).toMatch(/No new card has taken over[^]*no holders for 71 hours/);
    expect(keysOf(lockFile)).toEqual(kept);

    // The new card would inherit the policy.
    await releaseOf(server).setPolicy(card, 'auto');
    const [{ guid, pubkeys }] = await server.ok('GET', '/pivtokens');
    const pinName = `${guid} ${sshFingerprint(parseSshKey(pubkeys['9e']))}`;
    handoverOf(lockFile).put('pin', pinName, Buffer.from('lost PIN'), 300_000);
    outputs.push(await node.succeed(finish));
    expect(outputs.at(-1).stderr).toMatch(/Sealed luks:[^]*Sealed zfs:tank[^]*Recovery is complete/);
    expect([keysOf(lockFile), luksAccepts(root, key)]).toEqual([[], false]);
    const printed = outputs.map(({ stdout, stderr }) => stdout + stderr).join('');
    for (const secret of [key, recoveryToken])
      for (const encoding of ['hex', 'base64', 'utf8'])
        expect(printed).not.toContain(secret.toString(encoding));

    reboot();
    await node.succeed('kbmd --once');
    expect(luksAccepts(root, (await inImage('kbmadm unlock --print-key')).bytes)).toBe(true);
    // Nothing is kept under the policy auto.
    expect([isMounted(), keysOf(lockFile)]).toEqual([true, []]);
  });
});
