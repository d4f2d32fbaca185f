import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { KEY_SOCKET } from '../../src/agent/boot/crypttab.js';
import { loadNodeSettings } from '../../src/agent/host/settings.js';
import { describeNeeding, ROOT } from '../support/needs.js';
import { executable, run, succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';
import { startServerProcess } from '../support/server.js';

const SYSTEM = '/lib/systemd';
const OURS = [
  'kbmapi.service',
  'kbmd.service',
  'kbmd.socket',
  'kbmd-open.service',
  'kbmapi-backup.service',
  'kbmapi-backup.timer',
];

const install = (args, from = ROOT) => run(process.execPath, [join(from, 'systemd/install.js'), ...args]);

async function installedUnits(from = ROOT) {
  const root = scratchFolder();
  for (const service of ['kbmd', 'kbmapi'])
    expect((await install([service, '--root', root], from)).code).toBe(0);
  return join(root, 'etc/systemd/system');
}

/** Of this machine's units it sees only the distribution's. */
const analyze = (units, ...args) =>
  run('systemd-analyze', args, { env: { SYSTEMD_UNIT_PATH: `${units}:${SYSTEM}/system` } });

const verify = (units, ...names) => analyze(units, 'verify', '--man=no', '--recursive-errors=no', ...names);

function addFile(units, path, text) {
  mkdirSync(join(units, path, '..'), { recursive: true });
  writeFileSync(join(units, path), text);
}

/** Runs systemd's generators on one volume, and gives the cycles that it finds in the whole boot. */
async function cyclesInBoot(units, options) {
  addFile(units, 'crypttab', `data /dev/sdz ${KEY_SOCKET} luks,${options}\n`);
  addFile(units, 'fstab', `/dev/mapper/data /srv/data ext4 ${options} 0 0\n`);
  const env = {
    SYSTEMD_CRYPTTAB: join(units, 'crypttab'),
    SYSTEMD_FSTAB: join(units, 'fstab'),
    SYSTEMD_PROC_CMDLINE: '',
  };
  for (const generator of ['cryptsetup', 'fstab'])
    await succeed(`${SYSTEM}/system-generators/systemd-${generator}-generator`, [units, units, units], {
      env,
    });
  expect(readdirSync(units)).toEqual(
    expect.arrayContaining(['systemd-cryptsetup@data.service', 'srv-data.mount']),
  );
  const wanted = [
    ...OURS,
    'multi-user.target',
    'remote-fs.target',
    'remote-cryptsetup.target',
    'srv-data.mount',
    'pcscd.service',
  ];
  addFile(units, 'boot.target', `[Unit]\nWants=${wanted.join(' ')}\n`);
  // systemd cannot see that the volume waits for an answer from kbmd, and kbmd for pcscd.
  addFile(
    units,
    'systemd-cryptsetup@data.service.d/waits.conf',
    '[Unit]\nAfter=kbmd.service pcscd.service\n',
  );
  // It breaks a cycle and exits 0, so only its words tell.
  const { stderr } = await analyze(units, 'verify', '--man=no', 'boot.target');
  return stderr.split('\n').filter((line) => /ordering cycle/i.test(line));
}

describeNeeding(['systemd-analyze', 'pcscd'], 'the boot order', () => {
  it.each(['_netdev,nofail', '_netdev', 'noatime'])('has no cycle with the options %s', async (options) => {
    expect(await cyclesInBoot(await installedUnits(), options)).toEqual([]);
  });

  it.each([
    ['without the drop-in for pcscd', (units) => rmSync(join(units, 'pcscd.service.d'), { recursive: true })],
    [
      'if kbmd has a private /tmp',
      (units) => addFile(units, 'kbmd.service.d/a.conf', '[Service]\nPrivateTmp=yes\n'),
    ],
  ])('would have one %s', async (_, spoil) => {
    const units = await installedUnits();
    spoil(units);
    expect(await cyclesInBoot(units, 'noatime')).not.toEqual([]);
  });
});

describeNeeding(['systemd-analyze'], 'the installed units', () => {
  let units;
  beforeAll(async () => {
    units = await installedUnits();
  });
  const text = (name, folder = units) => readFileSync(join(folder, name), 'utf8');

  it('pass a verification that a misspelt key fails', async () => {
    expect(await verify(units, ...OURS)).toMatchObject({ code: 0, stderr: '' });
    addFile(units, 'misspelt.service', text('kbmapi.service').replace('ProtectSystem', 'ProtectSystme'));
    expect((await verify(units, 'misspelt.service')).code).toBe(1);
  });

  it.each([
    ['kbmapi.service', 20],
    ['kbmapi-backup.service', 20],
    ['kbmd.service', 50],
    ['kbmd-open.service', 51],
  ])('keep the exposure of %s within %i tenths', async (name, limit) => {
    const score = (threshold) =>
      analyze(units, 'security', '--offline=true', `--threshold=${threshold}`, name);
    expect((await score(limit)).code).toBe(0);
    expect((await score(1)).code).toBe(1);
  });

  it('listen where kbmd expects, for root alone', () => {
    expect(text('kbmd.socket')).toContain(`\nListenStream=${KEY_SOCKET}\nSocketMode=0600\n`);
  });

  it.each(['kbmd.service', 'kbmd-open.service'])('give %s no mounts of its own', (name) => {
    expect(text(name)).not.toMatch(/^(Protect|Private|Bind|Mount|Temporary|Root|\w+Paths=)/m);
  });

  it('run this Node and this kbm, wherever that is', async () => {
    expect(text('kbmd-open.service')).toContain(
      `ExecStart="${process.execPath}" "${executable('kbmd')}" --once\n`,
    );
    const modules = join(scratchFolder(), '100% ours/node_modules');
    for (const path of ['package.json', 'systemd', 'dist'])
      cpSync(join(ROOT, path), join(modules, 'kbm', path), { recursive: true });
    const moved = await installedUnits(join(modules, 'kbm'));
    expect(await verify(moved, ...OURS)).toMatchObject({ code: 0, stderr: '' });
    expect(text('kbmapi.service', moved)).toContain(
      `BindReadOnlyPaths="${process.execPath}" "${modules.replace('%', '%%')}"\n`,
    );
  });

  it('back up and reload a running server with their own commands', async () => {
    const server = await startServerProcess();
    const commandOf = (unit, key) =>
      new RegExp(`^${key}=(.*)`, 'm').exec(text(unit))[1].replace('/var/lib/kbmapi', server.dir);
    await succeed('sh', ['-c', commandOf('kbmapi-backup.service', 'ExecStart')]);
    expect(readdirSync(`${server.dir}-backups`)).toEqual([expect.stringMatching(/\.backup$/)]);
    expect(text('kbmapi-backup.service')).toContain('\nStateDirectory=kbmapi kbmapi-backups\n');

    const env = { MAINPID: String(server.process.child.pid) };
    await succeed('sh', ['-c', commandOf('kbmapi.service', 'ExecReload')], { env });
    await server.process.waitFor(/reloaded the certificate/);
    await server.stop();
  });

  it('come with settings that kbmd accepts', async () => {
    const settings = await loadNodeSettings(join(units, '../../kbm/kbmd.example.json'), {}, {});
    expect(settings).toMatchObject({ ca: '/etc/kbm/ca.pem', bootTimeout: 120 });
  });

  it('are not written for an unknown service, or through a link', async () => {
    const root = scratchFolder();
    expect((await install(['kbmctl', '--root', root])).code).toBe(2);
    expect(readdirSync(root)).toEqual([]);
    addFile(root, 'etc/systemd/system/elsewhere', '');
    symlinkSync('elsewhere', join(root, 'etc/systemd/system/kbmapi.service'));
    const { code, stderr } = await install(['kbmapi', '--root', root]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('is a link')]);
    expect(existsSync(join(root, 'etc/sysusers.d'))).toBe(false);
  });
});
