import { readFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { ASKPASS, initramfsOf, SYSTEMD_CRYPTSETUP } from '../../support/initramfs.js';
import { imageFile, luksAccepts, luksImage, luksMetadata } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { makeHolders, startServerWithHolders } from '../../support/node.js';
import { nodeCommands } from '../../support/site.js';

const NEEDS = ['cryptsetup', 'python3', 'unshare', 'nsenter', ASKPASS, SYSTEMD_CRYPTSETUP];
const NO_SERVER = { KBMAPI_URL: 'https://127.0.0.1:1' };

describeNeeding(NEEDS, 'kbmd --initramfs', () => {
  let server;
  let node;
  let image;
  let root;
  let swap;
  let guid;
  const operator = async (command) => (await node.succeed(`kbmctl ${command}`)).stdout;
  const releases = async () =>
    (await operator('audit list --action pin.release')).match(/pin\.release/g).length;

  beforeAll(async () => {
    server = await startServerWithHolders();
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    for (const name of ['node', 'late', 'lost']) await node.newCardFile(`${name}.card`);
    [root, swap] = [imageFile(), imageFile()];
    await node.succeed(['kbmadm', 'enroll', root, swap, '--format']);
    [{ guid }] = await server.ok('GET', '/pivtokens');
    image = await initramfsOf(node);
  });

  it('answers askpass for one volume after another with one PIN, and neither rotates nor shows the key', async () => {
    const { uuid } = await server.addConfiguration(makeHolders('next').text);
    await operator(`recovery stage ${uuid}`);
    const [header, before] = [luksMetadata(root), await releases()];
    const kbmd = image.kbmd({ KBM_LOG_LEVEL: 'debug' });
    const { bytes: key } = await image.askpass('root', root).finished;
    expect(luksAccepts(root, key)).toBe(true);
    expect(luksAccepts(swap, (await image.askpass('swap', swap).finished).bytes)).toBe(true);
    await kbmd.waitFor(/^kbm: unlocked swap$/m);
    expect(await kbmd.stop()).toMatchObject({
      code: 0,
      stdout: '\nkbm: unlocked root\n\nkbm: unlocked swap\n',
    });
    for (const form of ['hex', 'base64', 'utf8']) expect(kbmd.output()).not.toContain(key.toString(form));
    expect(await releases()).toBe(before + 1);
    expect(luksMetadata(root)).toEqual(header);
  });

  it('says what it waits for, and leaves the prompt to a person meanwhile', async () => {
    const kbmd = image.kbmd(NO_SERVER);
    const prompt = image.askpass('root', root);
    await kbmd.waitFor(/^kbm: waiting for the (server|network): /m);
    prompt.child.stdin.write('typed by hand\n');
    expect((await prompt.finished).stdout).toBe('typed by hand');
    const foreign = image.askpass('other', luksImage());
    await kbmd.waitFor(/^kbm: other needs its passphrase: .* has no ebox/m);
    foreign.child.stdin.write('another\n');
    expect((await foreign.finished).stdout).toBe('another');
    await kbmd.stop();
  });

  it('keeps trying until the card is there and the boot is approved', async () => {
    await operator(`pivtoken policy ${guid} approval`);
    const kbmd = image.kbmd({ KBM_CARD: 'virtual:late.card', KBM_LOCK_FILE: 'late.lock' });
    const prompt = image.askpass('root', root);
    await kbmd.waitFor(/^kbm: waiting for the card: /m);
    await node.succeed('cp node.card late.card');
    const [, id] = await kbmd.waitFor(/^kbm: waiting for approval of request ([\w-]{36})$/m);
    await operator(`request approve ${id} --yes`);
    expect(luksAccepts(root, (await prompt.finished).bytes)).toBe(true);
    await kbmd.stop();
    await operator(`pivtoken policy ${guid} auto`);
  });

  it('answers with what the holders gave, when there is no card and no server', async () => {
    const lost = {
      ...NO_SERVER,
      KBM_CARD: 'virtual:lost.card',
      KBM_LOCK_FILE: 'lost.lock',
      KBM_INITRAMFS: 'true',
    };
    const kbmd = image.kbmd(lost);
    const prompt = image.askpass('root', root);
    await kbmd.waitFor(/kbm: waiting/);
    const keys = server.holders.keyFiles().flatMap((file) => ['--key', file]);
    const recovery = await image.start(['kbmadm', 'recover', root, ...keys], { env: lost }).finished;
    expect(recovery).toMatchObject({ code: 0 });
    expect(luksAccepts(root, (await prompt.finished).bytes)).toBe(true);
    await kbmd.stop();
  });

  it('gives no key to an askpass that would print it, or that has been led to a copy', async () => {
    const kbmd = image.kbmd();
    const printing = image.askpassWithoutPipe('root', root);
    await kbmd.waitFor(/^kbm: root needs its passphrase: askpass would show the key/m);
    await printing.stop('SIGKILL');
    expect(readFileSync(node.path('console'), 'latin1').replace('Passphrase:', '')).toBe('');
    await node.succeed(['cp', '--sparse=always', swap, 'copy.img']);
    const misled = image.askpass('swap', node.path('copy.img'), { _CRYPTTAB_SOURCE: swap });
    await kbmd.waitFor(/^kbm: will try again, but .*copy\.img, which is a copy/m);
    misled.child.stdin.write('typed\n');
    expect((await misled.finished).stdout).toBe('typed');
    await kbmd.stop();
  });

  it('has systemd-cryptsetup started again, gives it the key, and takes the socket away', async () => {
    const kbmd = image.kbmd();
    const first = image.systemdCryptsetup('my-root', root);
    expect(await image.systemctlCall()).toBe('restart --no-block systemd-cryptsetup@my\\x2droot.service\n');
    await first.stop();
    const second = image.systemdCryptsetup('my-root', root);
    await kbmd.waitFor(/^kbm: unlocked my-root$/m);
    // No test may map a volume, so this is as far as it gets.
    expect((await second.finished).stderr).toMatch(/Activating volume my-root .*using passphrase/);
    expect((await image.start(['ls', '/run/cryptsetup-keys.d']).finished).stdout).toBe('');
    await kbmd.stop();
  });

  it('does not go with --once', async () => {
    expect(await node.run('kbmd --initramfs --once')).toMatchObject({ code: 2 });
  });
});
