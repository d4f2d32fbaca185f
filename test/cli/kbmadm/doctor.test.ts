import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest';
import { authority, serverCertificate } from '../../client/certificates.js';
import { imageFile, luksImage } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders } from '../../support/node.js';
import { releaseOf } from '../../support/release.js';
import { startTestServer } from '../../support/server.js';
import { nodeCommands } from '../../support/site.js';
import { systemdRoot } from '../../support/systemd-root.js';

describeNeeding(['cryptsetup', 'systemctl', 'systemd-analyze'], 'knowing before the reboot', () => {
  let server;
  let node;
  let disk;
  let card;
  let enrolment;
  let systemd;
  let written;

  const configure = (more = {}) => {
    const usual = { url: [server.url], ca: server.caFile, card: 'virtual:card.json', volumes: [disk] };
    const own = { cnUuid: node.env.KBM_CN_UUID, lockFile: 'node.lock' };
    writeFileSync(node.path('node.json'), JSON.stringify({ ...usual, ...own, ...more }));
  };
  const setCrypttab = (text) => writeFileSync(node.path('crypttab'), text);
  const releases = async () => (await server.audit('action=pin.release')).length;

  async function setPolicy(policy) {
    await releaseOf(server).setPolicy(card, policy);
    onTestFinished(() => releaseOf(server).setPolicy(card, 'default'));
  }

  /** `troubles` has each finding that is not ok, as "state check code". */
  async function doctor(...flags) {
    const { code, stdout } = await node.run(['kbmadm', 'doctor', '--json', ...flags]);
    const { ready, findings } = JSON.parse(stdout);
    expect(code).toBe(ready ? 0 : 1);
    for (const finding of findings) if (finding.state === 'failed') expect(finding.fix).toBeTruthy();
    const troubles = findings.filter(({ state }) => state !== 'ok');
    return {
      ready,
      findings,
      troubles: troubles.map(({ state, check, code }) => `${state} ${check} ${code}`),
    };
  }

  beforeAll(async () => {
    server = await startServerWithHolders();
    node = nodeCommands({ SYSTEMD_CRYPTTAB: 'crypttab' });
    systemd = systemdRoot();
    systemd.putProgramsIn(node.folder);
    await node.newCardFile('card.json');
    disk = imageFile();
    configure();
    enrolment = await node.succeed(['kbmadm', 'enroll', disk, '--format', '--crypttab', 'data']);
    written = readFileSync(node.path('crypttab'), 'utf8');
    const [{ guid }] = await server.ok('GET', '/pivtokens');
    card = { guid, path: `/pivtokens/${guid}` };
    systemd.install();
    systemd.write(
      'etc/systemd/system/kbmd.service.d/file.conf',
      `[Service]\nEnvironment="KBM_CONFIG=${node.path('node.json')}"\n`,
    );
    systemd.systemctl('enable kbmd');
  });

  beforeEach(() => {
    configure();
    setCrypttab(written);
  });

  it('has enroll write the line, and say what is left', () => {
    expect(written).toBe(`data ${disk} /run/kbm/key.sock luks,_netdev,nofail\n`);
    expect(enrolment.stderr).toMatch(/Left to do[^]*kbmd\.socket: it is not installed[^]*"url", "ca"/);
  });

  it('has enroll change nothing the second time, and refuse a name that is taken before it formats', async () => {
    const again = await node.succeed(['kbmadm', 'enroll', disk, '--crypttab', 'data', '--json']);
    expect(JSON.parse(again.stdout)).toMatchObject({ changed: false, left: [] });
    const blank = imageFile();
    expect(await node.run(['kbmadm', 'enroll', blank, '--format', '--crypttab', 'data'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('already gives the name'),
    });
    expect(readFileSync(blank).subarray(0, 4096)).toEqual(Buffer.alloc(4096));
  });

  it('passes a healthy node after one real release of the PIN', async () => {
    const before = await releases();
    const { code, stdout, stderr } = await node.run('kbmadm doctor');
    expect({ code, stderr }).toEqual({ code: 0, stderr: 'The next boot will need nobody.\n' });
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => /^ok +(\S+)/.exec(line)?.[1]),
    ).toEqual(
      'card pin-tries server certificate policy volume crypttab unit unit settings version version version'.split(
        ' ',
      ),
    );
    expect(await releases()).toBe(before + 1);
  });

  it('neither opens a request nor uses up an approval', async () => {
    const { requests, decide, stateOf } = releaseOf(server);
    await setPolicy('approval');
    const waits = ['failed policy ApprovalRequired', 'unchecked volume KeyNotTested'];
    const before = await releases();
    expect((await doctor()).troubles).toEqual(waits);
    expect(await requests()).toEqual([]);
    const asking = node.start('kbmadm unlock --check');
    const [, id] = await asking.waitFor(/approve request ([\w-]{36})/);
    await asking.stop();
    await decide(id, 'ACCEPTED');
    expect((await doctor()).troubles).toEqual(waits);
    expect([await stateOf(id), await releases()]).toEqual(['ACCEPTED', before]);
  });

  it('shows every fault at once, as does status', async () => {
    await setPolicy('locked');
    setCrypttab(`data ${disk} /run/kbm/keys.sock\nlost /dev/disk/by-id/lost /run/kbm/key.sock _netdev\n`);
    systemd.systemctl('disable kbmd.socket');
    onTestFinished(() => void systemd.systemctl('enable kbmd.socket'));
    expect((await doctor('--url', `${server.url},https://127.0.0.1:1`)).troubles).toEqual([
      'warning server ServerUnreachable',
      'warning certificate NoServer',
      'failed policy CardLocked',
      'unchecked volume KeyNotTested',
      'failed crypttab BadKeyFile',
      'failed crypttab VolumeNotFound',
      'failed unit UnitDisabled',
      'failed settings SettingsDiffer',
    ]);
    expect((await node.succeed('kbmadm status')).stdout).toMatch(
      /Problem +locked[^]*Problem .*keys\.sock[^]*Problem .*is missing.*by-id\/lost/,
    );
    const status = JSON.parse((await node.succeed('kbmadm status --json')).stdout);
    expect(status).toMatchObject({ server: 'reachable, and knows this card', policy: 'locked' });
    expect(status.problems.map(({ code }) => code)).toEqual(['CardLocked', 'BadKeyFile', 'VolumeNotFound']);
  });

  it.each([
    ['/run/kbm/key.socket', 1, 'failed', /will not at boot.*key\.socket[^]*third field/],
    ['none', 0, 'checked', /Note: .*a passphrase/],
  ])('has unlock --check judge the key file %s', async (keyFile, code, outcome, words) => {
    setCrypttab(`data ${disk} ${keyFile}\n`);
    const result = await node.run('kbmadm unlock --check --json');
    expect(result).toMatchObject({ code, stderr: expect.stringMatching(words) });
    expect(JSON.parse(result.stdout)).toMatchObject([{ outcome }]);
  });

  it('goes on without the card and the server', async () => {
    configure({
      card: 'virtual:other.json',
      url: 'https://127.0.0.1:1',
      volumes: [disk, luksImage(), 'luks:gone'],
    });
    await node.newCardFile('other.json');
    expect((await doctor()).troubles).toEqual([
      'failed card WrongCard',
      'unchecked pin-tries NoCard',
      'failed server ServerUnreachable',
      'unchecked certificate NoServer',
      'unchecked policy PolicyNotRead',
      'unchecked volume KeyNotTested',
      'failed volume NotEnrolled',
      'failed volume VolumeNotFound',
      'warning crypttab NoLine',
    ]);
  });

  it('reports settings that kbmd would not start with, and checks the rest', async () => {
    configure({ certificatePkcs12: 'node.p12', certificatePem: 'node.pem' });
    expect((await doctor()).troubles).toEqual([
      'warning node-certificate NoCertificate',
      'failed settings BadSetting',
    ]);
    configure({ ulr: 'x' });
    expect((await doctor()).findings).toContainEqual(
      expect.objectContaining({ subject: 'kbmd.socket', state: 'ok' }),
    );
  });

  it('warns of a certificate that ends soon, and fails one that is not trusted', async () => {
    const root = await authority({ to: 10 });
    const { pem, key } = await serverCertificate({ issuer: root, to: 400 });
    const files = {
      'ca.pem': root.pem,
      'tls.pem': pem,
      'tls.key': key.export({ type: 'pkcs8', format: 'pem' }),
    };
    for (const [name, text] of Object.entries(files)) writeFileSync(node.path(name), text);
    const settings = { tlsCertificate: node.path('tls.pem'), tlsKey: node.path('tls.key') };
    const { url } = await startTestServer({ folder: server.folder, settings });
    configure({ url, ca: 'ca.pem' });
    expect(await doctor()).toMatchObject({
      ready: true,
      troubles: ['warning certificate CertificateExpiring'],
    });
    configure({ url });
    expect((await doctor()).troubles).toContain('failed certificate UntrustedServer');
  });
});
