import { X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { imageFile, luksAccepts } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { makeHolders } from '../support/node.js';
import { startPcscd } from '../support/pcscd.js';
import { nodeCommands } from '../support/site.js';

const FACTORY_KEY = '010203040506070801020304050607080102030405060708';

describeNeeding(['pcscd', 'cryptsetup', 'ykman', 'yubico-piv-tool'], 'the main job, through pcscd', () => {
  let pcscd;
  let node;
  let image;
  let server;

  beforeAll(async () => {
    pcscd = await startPcscd();
    node = nodeCommands({ ...pcscd.env, KBMAPI_CA: 'server/ca.pem', KBMAPI_IDENTITY: 'server/operator.key' });
    image = imageFile();
    // The last firmware with a 3DES management key, which is all that Debian's ykman knows.
    await node.succeed('kbm-vcard create card.json --firmware 5.2.7 --serial 15890263');
    writeFileSync(node.path('card-ca.pem'), (await node.succeed('kbm-vcard ca card.json')).stdout);
    await node.succeed('kbmapi init --dir server');
    const env = { KBMAPI_REQUIRE_ATTESTATION: 'true', KBMAPI_ATTESTATION_CA: 'card-ca.pem' };
    server = node.start('kbmapi serve --dir server --listen https://127.0.0.1:0', { env });
    [, node.env.KBMAPI_URL] = await server.waitFor(/^listening on (\S+)\n/m);
    const holders = makeHolders()
      .keyFiles()
      .flatMap((path, index) => ['--holder', `holder-${index + 1}=${path}`]);
    await node.succeed([
      'kbmadm',
      'template',
      'create',
      '--required',
      '2',
      ...holders,
      '--output',
      'holders.tpl',
    ]);
    await node.succeed('kbmctl recovery add holders.tpl');
    await pcscd.insert(node.path('card.json'), 1);
    await node.succeed(['kbmadm', 'enroll', image, '--format']);
  });

  it('unlocks after a reboot with a key that cryptsetup accepts', async () => {
    await pcscd.restart();
    const { bytes } = await node.succeed(['kbmadm', 'unlock', image, '--print-key']);
    expect(bytes).toHaveLength(32);
    expect(luksAccepts(image, bytes)).toBe(true);
    expect(luksAccepts(image, Buffer.from(bytes).reverse())).toBe(false);
  });

  it('shows the card, the volume and the holders', async () => {
    const status = JSON.parse((await node.succeed(['kbmadm', 'status', image, '--json'])).stdout);
    const { uuid } = JSON.parse((await node.succeed('kbmadm template show holders.tpl --json')).stdout);
    expect(status).toMatchObject({
      server: 'reachable, and knows this card',
      card: { serial: 15890263, firmware: '5.2.7', pinTriesLeft: 5, state: 'finished' },
      volumes: [{ volume: `luks:${image}`, open: false, active: { configuration: uuid }, staged: null }],
    });
    expect((await node.succeed(['kbmadm', 'status', image])).stdout).toMatch(
      /5 tries left[^]*2 of holder-1, holder-2/,
    );
    expect((await node.succeed('kbmadm card list')).stdout).toMatch(
      /15890263 +5\.2\.7 .*CCID 00 01 +finished/,
    );
  });

  it("leaves a card that Yubico's tools read, with no PIN verified and no factory secret", async () => {
    const reader = { reader: 1 };
    const record = JSON.parse((await node.succeed('kbmctl pivtoken list -j')).stdout);
    expect(record).toMatchObject({ serial: '15890263', attested: true });
    const info = (await pcscd.ykman(['piv', 'info'], reader)).stdout;
    expect(info).toMatch(/PIN tries remaining: 5[^]*PUK blocked[^]*stored on the YubiKey, protected by PIN/);
    const pem = (await pcscd.pivTool(['-a', 'read-certificate', '-s', '9d'], reader)).stdout;
    expect(formatSshKey(new X509Certificate(pem).publicKey)).toBe(record.pubkeys['9d']);
    expect((await pcscd.pivTool(['-a', 'status'], reader)).stdout).toContain(record.guid.toLowerCase());

    const withFactory = [
      [['-a', 'verify-pin', '-P', '123456'], /Pin verification failed/],
      [['-a', 'unblock-pin', '-P', '12345678', '-N', '654321'], /blocked/i],
      [['-a', 'generate', '-s', '9c', '-A', 'ECCP256', `--key=${FACTORY_KEY}`], /Failed authentication/],
    ];
    for (const [args, refusal] of withFactory) {
      expect(await pcscd.pivTool(args, reader)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(refusal),
      });
    }
    await node.succeed(['kbmadm', 'unlock', image, '--check']);
  });

  it('stores the management key where ykman finds it, and unlocks after ykman changes the GUID', async () => {
    const pin = JSON.parse(readFileSync(node.path('card.json'), 'utf8')).pin.value;
    const text = Buffer.from(pin, 'hex').toString();
    expect(
      await pcscd.ykman(['piv', 'objects', 'generate', 'chuid', '--pin', text], { reader: 1 }),
    ).toMatchObject({ code: 0 });
    await node.succeed(['kbmadm', 'unlock', image, '--check']);
    expect(server.output()).not.toContain(text);
  });

  it('refuses two candidate cards and no card, and erases only the card that is named', async () => {
    const other = { env: { KBM_CN_UUID: '00000000-0000-4000-8000-000000000002' } };
    const files = [
      await node.newCardFile('a.json', { serial: 111 }),
      await node.newCardFile('b.json', { serial: 222 }),
    ];
    for (const [reader, file] of files.entries()) await pcscd.insert(file, reader);
    const before = files.map((file) => readFileSync(file, 'utf8'));
    for (const command of ['kbmadm provision', 'kbmadm card reset --yes']) {
      const { code, stderr } = await node.run(command, other);
      expect([code, stderr]).toEqual([
        1,
        expect.stringContaining('more than one card would do: card 111, card 222'),
      ]);
    }
    expect((await node.run('kbmadm card reset --card 222')).stderr).toContain('Nothing changed');
    expect(files.map((file) => readFileSync(file, 'utf8'))).toEqual(before);

    await node.succeed('kbmadm card setup-holder --card 222', { env: { KBM_PIN: '246810' } });
    expect((await node.run('kbmadm card reset --card 222')).stderr).toContain('nothing was done');
    await node.succeed('kbmadm card reset --card 222 --yes');
    expect(JSON.parse((await node.succeed('kbmadm card list --json')).stdout)).toMatchObject([
      { state: 'new' },
      { state: 'new' },
    ]);
    expect(readFileSync(files[0], 'utf8')).toBe(before[0]);

    await Promise.all([pcscd.remove(0), pcscd.remove(1)]);
    expect(await node.run(['kbmadm', 'unlock', image])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no PIV card'),
    });
  });
});
