import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { checkNodeCertificate } from '../../../src/agent/doctor/servers.js';
import { checkSettings } from '../../../src/agent/doctor/settings.js';
import { checkUnits } from '../../../src/agent/doctor/units.js';
import { checkVersions } from '../../../src/agent/doctor/versions.js';
import { loadNodeSettings } from '../../../src/agent/host/settings.js';
import { x509 } from '../../../src/common/crypto/certificate-builder.js';
import { NODE_DOMAIN } from '../../../src/protocol/node-certificate.js';
import { runCommand } from '../../../src/volume/runner.js';
import { certificate, DAY } from '../../client/certificates.js';
import { describeNeeding, ROOT } from '../../support/needs.js';
import { scratchFolder } from '../../support/scratch.js';
import { systemdRoot } from '../../support/systemd-root.js';

const NEEDS = { socket: true, earlyCard: false, pcscd: true, zfs: false, open: true };
const ETC = 'etc/systemd/system';
const PACKAGED = 'usr/lib/systemd/system';

const troubles = (findings) =>
  findings
    .filter(({ state }) => state !== 'ok')
    .map(({ state, subject, code }) => `${state} ${subject} ${code}`);
const absent = (command) => runCommand({ ...command, program: `absent-${command.program}` });

/** The units as a system package lays them out. */
function packagedSystem() {
  const system = systemdRoot();
  const ours = (name) => readFileSync(join(ROOT, 'systemd', name), 'utf8');
  for (const unit of ['kbmd.socket', 'kbmd.service', 'kbmd-open.service'])
    system.write(`${PACKAGED}/${unit}`, ours(unit));
  for (const unit of ['pcscd.socket', 'pcscd.service']) {
    system.write(`${PACKAGED}/${unit}`, '[Install]\nWantedBy=sockets.target\n');
    system.write(`${PACKAGED}/${unit}.d/kbm.conf`, ours('pcscd-early.conf'));
  }
  system.systemctl('enable kbmd');
  return { ...system, remove: (path) => rmSync(join(system.root, path), { recursive: true }) };
}

describeNeeding(['systemctl', 'systemd-analyze'], 'the units', () => {
  const nothing = () => {};
  const lateCard = ({ remove }) => remove(`${PACKAGED}/pcscd.socket.d`);

  it.each([
    ['from a package', nothing, {}, []],
    [
      'masked',
      ({ systemctl }) => systemctl('mask pcscd.service kbmd.socket'),
      {},
      ['failed kbmd.socket UnitMasked', 'failed pcscd.service UnitMasked'],
    ],
    [
      'enabled until the reboot',
      ({ systemctl }) => ['disable kbmd', 'enable --runtime kbmd'].map(systemctl),
      {},
      ['failed kbmd.socket UnitDisabled', 'failed kbmd.service UnitDisabled'],
    ],
    [
      'without pcscd',
      ({ remove }) => remove(`${PACKAGED}/pcscd.socket`),
      {},
      ['failed pcscd.socket UnitMissing'],
    ],
    ['without a drop-in', lateCard, {}, ['warning pcscd.socket PcscdLate']],
    ['without a drop-in that is needed', lateCard, { earlyCard: true }, ['failed pcscd.socket PcscdLate']],
    ['for ZFS', nothing, { zfs: true }, ['warning kbmd-open.service UnitDisabled']],
    [
      'for ZFS that kbmd leaves closed',
      nothing,
      { zfs: true, open: false },
      ['failed kbmd-open.service UnitDisabled'],
    ],
    [
      'with a Node that is gone',
      ({ write }) =>
        write(`${ETC}/kbmd.service.d/a.conf`, '[Service]\nExecStart=\nExecStart="/old node" x\n'),
      {},
      ['failed kbmd.service ProgramMissing'],
    ],
  ])('are judged %s', async (_, change, needs, expected) => {
    const system = packagedSystem();
    change(system);
    expect(troubles(await checkUnits({ ...NEEDS, ...needs }, system.run))).toEqual(expected);
  });

  it('are needed only by crypttab where there is no systemd', async () => {
    expect(troubles(await checkUnits(NEEDS, absent))).toEqual(['failed null NoSystemd']);
    expect(troubles(await checkUnits({ ...NEEDS, socket: false }, absent))).toEqual([
      'warning null NoSystemd',
    ]);
  });

  it.each([
    ['', {}, 'ok'],
    ['', { KBMAPI_CA: '/ca.pem' }, 'failed'],
    ['', { KBM_CARD: 'virtual:card' }, 'failed'],
    ['', { KBM_CARD: '123456' }, 'warning'],
    ['Environment=KBM_BOOT_TIMEOUT=0', {}, 'ok'],
    ['Environment=A=b \\\n "KBMAPI_CA=/my ca.pem"', { KBMAPI_CA: '/my ca.pem' }, 'ok'],
    ['Environment=KBMAPI_URL=https://elsewhere', {}, 'failed'],
    ['EnvironmentFile=/etc/default/kbmd', {}, 'unchecked'],
  ])('give kbmd %j, against a command with %j: %s', async (line, env, state) => {
    const { root, write, run } = packagedSystem();
    const file = join(root, 'kbmd.json');
    write('kbmd.json', '{"url": "https://kbmapi"}');
    write(`${ETC}/kbmd.service.d/a.conf`, `[Service]\nEnvironment=KBM_CONFIG=${file}\n${line}\n`);
    expect(await checkSettings(await loadNodeSettings(file, env, {}), run)).toMatchObject({ state });
  });
});

it.each([
  ['cryptsetup 2.4.3', ['failed cryptsetup TooOld']],
  ['cryptsetup 2.6.0 flags: UDEV', []],
  ['cryptsetup 2.10.1', []],
])('judges the version of %s', async (stdout, expected) => {
  expect(troubles(await checkVersions({ luks: true }, async () => ({ code: 0, stdout })))).toEqual(expected);
});

it('misses only the programs that the volumes need', async () => {
  expect(troubles(await checkVersions({ luks: false, zfs: true }, absent))).toEqual([
    'failed zfs ProgramMissing',
  ]);
});

it('warns once the node certificate has ended', async () => {
  const name = new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: `a.${NODE_DOMAIN}` }]);
  const { pem, key } = await certificate({ to: 1, extensions: [name] });
  const path = join(scratchFolder(), 'node.pem');
  writeFileSync(path, pem + key.export({ type: 'pkcs8', format: 'pem' }));
  expect(await checkNodeCertificate(path, Date.now())).toMatchObject({ state: 'ok' });
  expect(await checkNodeCertificate(path, Date.now() + 2 * DAY)).toMatchObject({
    state: 'warning',
    code: 'Expired',
  });
});
