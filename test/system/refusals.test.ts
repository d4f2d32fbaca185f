import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { sha256 } from '../../src/common/bytes.js';
import { PivCard } from '../../src/piv/card.js';
import { virtualCardSource } from '../../src/vcard/card-file.js';
import { addLuksToken, imageFile, luksImage, luksMetadata, PASSPHRASE, saveImage } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { startServerWithHolders } from '../support/node.js';
import { serverFolder, startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

describeNeeding(['cryptsetup'], 'kbmadm refuses, plainly and changing nothing,', () => {
  let server;
  let node;
  let enrolled;

  beforeAll(async () => {
    server = await startServerWithHolders();
    node = nodeCommands(server.env);
    enrolled = imageFile();
    writeFileSync(node.path('passphrase'), PASSPHRASE);
    await Promise.all([
      node.newCardFile('own'),
      node.newCardFile('new'),
      node.newCardFile('fips', { firmware: '5.7-fips' }),
    ]);
    await node.succeed(['kbmadm', 'enroll', enrolled, '--format', '--card', 'virtual:own']);
  });

  async function expectRefusal(card, [command, image, ...args], message, env = {}) {
    const snapshot = () =>
      [image, ...(card ? [node.path(card)] : [])].map((path) => sha256(readFileSync(path)));
    const before = snapshot();
    const result = await node.run(['kbmadm', command, image, ...args], {
      env: { KBM_CARD: card ? `virtual:${card}` : '', ...env },
    });
    expect(result).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(message) });
    expect(result.stderr).toMatch(/^kbmadm: /);
    expect(result.stderr).not.toMatch(/\n\s+at /);
    expect(snapshot()).toEqual(before);
  }

  const anotherNode = { KBM_CN_UUID: '00000000-0000-4000-8000-000000000001' };
  const format = () => ['enroll', imageFile(), '--format'];

  async function alteredCopy(name, alter) {
    writeFileSync(node.path(name), readFileSync(node.path('own')));
    const transport = await (await virtualCardSource(node.path(name)).readers())[0].connect();
    await alter(await PivCard.select(transport));
    await transport.close();
    return name;
  }

  it('no pcscd', async () => {
    await expectRefusal(undefined, ['unlock', enrolled], /pcscd|PC\/SC/);
    await expectRefusal(undefined, format(), /pcscd|PC\/SC/);
  });

  it("somebody else's card", async () => {
    await expectRefusal('new', ['unlock', enrolled], /somebody else's/);
    await expectRefusal('own', format(), /somebody else's/, anotherNode);
  });

  it('a 5.7 FIPS card', () => expectRefusal('fips', format(), /FIPS/, anotherNode));

  it('one PIN try left', async () => {
    const card = await alteredCopy('last-try', async (piv) => {
      for (let tries = 0; tries < 4; tries++) await piv.verifyPin('000000').catch(() => {});
    });
    await expectRefusal(card, ['unlock', enrolled], /one PIN try left/);
  });

  it('a wrong PIN from the server, at the cost of the one try that shows it', async () => {
    const state = JSON.parse(readFileSync(node.path('own'), 'utf8'));
    const card = await alteredCopy('other-pin', (piv) =>
      piv.changePin(Buffer.from(state.pin.value, 'hex').toString(), '13572468'),
    );
    const [before, header] = [JSON.parse(readFileSync(node.path(card), 'utf8')), saveImage(enrolled)];
    const result = await node.run(['kbmadm', 'unlock', enrolled, '--card', `virtual:${card}`]);
    expect(result).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/PIN that the server holds .* is wrong; 4 tries left/),
    });
    expect(JSON.parse(readFileSync(node.path(card), 'utf8'))).toEqual({
      ...before,
      pin: { ...before.pin, triesLeft: 4 },
    });
    expect(saveImage(enrolled).equals(header)).toBe(true);
  });

  it('a server with no recovery configuration, or that is unreachable', async () => {
    const empty = await startTestServer();
    await expectRefusal('new', format(), /no active recovery configuration/, empty.env);
    await empty.stop();
    await expectRefusal('new', format(), /127\.0\.0\.1.*refused/i, empty.env);
    await expectRefusal('own', ['unlock', enrolled], /127\.0\.0\.1.*refused/i, empty.env);
  });

  it('an untrusted certificate', async () => {
    const env = { KBMAPI_CA: (await serverFolder()).caFile };
    await expectRefusal('new', format(), /certificate/, env);
    await expectRefusal('own', ['unlock', enrolled], /certificate/, env);
  });

  it('a volume that is not LUKS2, and formatting it unasked', async () => {
    const image = imageFile(Buffer.from('somebody keeps their data here'));
    await expectRefusal('new', ['enroll', image, '--key-file', 'passphrase'], /LUKS2/, anotherNode);
    await expectRefusal('own', ['unlock', image], /has no ebox/);
    await expectRefusal('new', ['enroll', image, '--format'], /nothing was done.*Destroy it/, anotherNode);
    await expectRefusal('own', ['enroll', enrolled, '--wipe'], /nothing was done.*Destroy it/);
    await node.succeed(['kbmadm', 'enroll', image, '--format', '--yes', '--card', 'virtual:own']);
  });

  it('a full LUKS header', async () => {
    const image = luksImage();
    addLuksToken(image, 0, { type: 'filler', keyslots: [], data: 'x'.repeat(10_500) });
    await expectRefusal('new', ['enroll', image, '--key-file', 'passphrase'], /no room/, anotherNode);
  });

  it('a damaged ebox', async () => {
    const image = imageFile(saveImage(enrolled));
    const [[id, token]] = Object.entries(luksMetadata(image).tokens);
    addLuksToken(image, id, { ...token, ebox: token.ebox.slice(0, 400) });
    await expectRefusal('own', ['unlock', image], /damaged/);
  });
});

it.each([
  'kbmadm',
  'kbmadm unlok',
  'kbmadm enroll',
  'kbmadm enroll x --format --key-file y',
  'kbmadm status --cn-uuid 12',
  'kbmd --volume file:x',
])('takes `%s` as wrong usage', async (command) => {
  expect(await nodeCommands().run(command)).toMatchObject({ code: 2, stdout: '' });
});
