// No test here reaches a generator: this machine's /boot is not ours.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { Crypttab } from '../../../src/agent/boot/crypttab.js';
import { Machine } from '../../../src/agent/images/machine.js';
import { planStaging, stage } from '../../../src/agent/images/stage.js';
import { luksAccepts, luksImage, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders } from '../../support/node.js';
import { scratchFolder } from '../../support/scratch.js';
import { nodeCommands } from '../../support/site.js';
import { systemdRoot } from '../../support/systemd-root.js';

const URL = 'https://198.51.100.7:8443';
const crypttab = new Crypttab('none');

describeNeeding(['cryptsetup', 'systemctl', 'systemd-analyze'], 'kbmadm and the initramfs', () => {
  let server;
  let node;

  const configure = (settings) =>
    writeFileSync(node.path('node.json'), `\ufeff${JSON.stringify(settings)}\r\n`);

  function machineWith(settings, hosts = '') {
    const { root, write, run } = systemdRoot();
    write('etc/kbm/kbmd.json', JSON.stringify(settings));
    write('etc/hosts', hosts);
    return new Machine(root, run);
  }

  beforeAll(async () => {
    server = await startServerWithHolders();
    node = nodeCommands();
    const systemd = systemdRoot();
    systemd.putProgramsIn(node.folder);
    systemd.write(
      'etc/systemd/system/kbmd.service',
      `[Service]\nEnvironment=KBM_CONFIG=${node.path('node.json')}\n`,
    );
  });

  it("stages kbmd's own settings, and nothing secret", async () => {
    const certificate = readFileSync(server.caFile, 'utf8');
    writeFileSync(
      node.path('both.pem'),
      `-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n${certificate}`,
    );
    configure({
      url: URL,
      ca: 'both.pem',
      card: '15890263',
      volumes: ['/dev/sdb'],
      lockFile: '/run/own.lock',
    });
    const image = scratchFolder();
    await node.succeed(['kbmadm', 'initramfs', 'stage', image], {
      env: { KBMAPI_URL: 'https://other.invalid' },
    });
    const read = (name) => readFileSync(join(image, 'etc/kbm', name), 'utf8');
    expect(JSON.parse(read('kbmd.json'))).toEqual({
      url: [URL],
      ca: '/etc/kbm/ca.pem',
      card: '15890263',
      lockFile: '/run/own.lock',
      initramfs: true,
    });
    expect(read('ca.pem').trim()).toBe(certificate.trim());
    expect(readdirSync(join(image, 'etc/kbm/made-with')).map((name) => name.split('-')[0])).toEqual(
      'ca crypttab hosts kbm network settings url'.split(' '),
    );
    configure({ url: URL, card: 'virtual:card.json' });
    const empty = scratchFolder();
    expect(await node.run(['kbmadm', 'initramfs', 'stage', empty])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('virtual card'),
    });
    expect(readdirSync(empty)).toEqual([]);
  });

  it.each([
    [{}, 'NoServer'],
    [{ url: 'https://me:secret@kbm.invalid' }, 'BadUrl'],
    [{ url: ['localhost', 'https://[::1]', '127.0.0.2', 'me'] }, 'LoopbackServer'],
    [{ url: URL, ca: 'absent.pem' }, 'FileNotFound'],
  ])('refuses to stage %j', async (settings, code) => {
    await expect(planStaging(machineWith(settings, '127.0.1.1 me\n'), crypttab)).rejects.toMatchObject({
      code,
    });
  });

  it("appends the servers' hosts lines, and never writes to the running system", async () => {
    const hosts = '\ufeff10.0.0.1\tKBM kbm.lan # ours\r\n10.0.0.2 other # kbm\r\n';
    const [machine, image, linked] = [
      machineWith({ url: ['localhost', 'kbm'] }, hosts),
      scratchFolder(),
      scratchFolder(),
    ];
    for (const folder of [image, linked]) mkdirSync(join(folder, 'etc'));
    writeFileSync(join(image, 'etc/hosts'), '::1 localhost');
    await stage(machine, crypttab, image);
    expect(readFileSync(join(image, 'etc/hosts'), 'utf8')).toBe('::1 localhost\n10.0.0.1 kbm kbm.lan\n');
    symlinkSync(machine.path('/etc/hosts'), join(linked, 'etc/hosts'));
    await expect(stage(machine, crypttab, linked)).rejects.toMatchObject({ code: 'FileAccess' });
    await expect(stage(machine, crypttab, machine.path('/'))).rejects.toMatchObject({ code: 'Usage' });
    expect(readFileSync(machine.path('/etc/hosts'), 'utf8')).toBe(hosts);
  });

  it('enrols an early volume where there are no hooks, keeps its line and passphrase, and says what is left', async (test) => {
    if (existsSync('/usr/share/kbm/initramfs')) test.skip('kbm-node is installed on this machine');
    const disk = luksImage();
    const line = `root ${disk} none luks,initramfs\n`;
    writeFileSync(node.path('crypttab'), line);
    const settings = {
      url: server.url,
      ca: server.caFile,
      card: `virtual:${await node.newCardFile('card.json')}`,
    };
    configure(settings);
    const enroll = ['kbmadm', 'enroll', disk, '--key-file', '-', '--crypttab', 'root', '--json'];
    const { left } = JSON.parse((await node.succeed(enroll, { input: PASSPHRASE })).stdout);
    expect(left.filter(({ check }) => check !== 'unit')).toMatchObject([
      { check: 'settings', code: 'SettingsDiffer' },
      { check: 'initramfs', code: expect.stringMatching(/^No(Generator|Hook)$/) },
    ]);
    expect([readFileSync(node.path('crypttab'), 'utf8'), luksAccepts(disk, PASSPHRASE)]).toEqual([
      line,
      true,
    ]);
    configure({ ...settings, initramfs: true });
    const { findings } = JSON.parse((await node.run(['kbmadm', 'doctor', '--json'])).stdout);
    expect(findings.find(({ check }) => check === 'settings')).toMatchObject({ code: 'InitramfsSetting' });
  });

  it('exits with 1 from an enrolment whose rebuild fails, and keeps the passphrase', async () => {
    const [own, disk] = [nodeCommands(), luksImage()];
    writeFileSync(own.path('crypttab'), `root ${disk} none luks,initramfs,force\n`);
    const card = `virtual:${await own.newCardFile('card.json')}`;
    // The rebuild cannot take its lock, and so stops before it reaches a generator.
    mkdirSync(own.path('node.lock.initramfs'));
    const flags = ['--url', server.url, '--ca', server.caFile, '--card', card, '--key-file', '-'];
    expect(await own.run(['kbmadm', 'enroll', disk, ...flags], { input: PASSPHRASE })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(
        /is enrolled, and its passphrase still opens it[^]*initramfs is not ready/,
      ),
    });
    expect(luksAccepts(disk, PASSPHRASE)).toBe(true);
  });
});
