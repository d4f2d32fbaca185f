import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { sha256 } from '../../../src/common/bytes.js';
import { imageFile, luksAccepts, luksImage, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders } from '../../support/node.js';
import { nodeCommands } from '../../support/site.js';

const digest = (path) => sha256(readFileSync(path)).toString('hex');

// One story, so each test goes on from the one before.
describeNeeding(['cryptsetup'], 'the commands that change disks', () => {
  let [server, node, first, second] = [];
  const json = async (line, options = {}) =>
    JSON.parse((await node.succeed(`kbmadm ${line} --json`, options)).stdout);
  const changesOnce = async (line) =>
    expect([(await json(line)).changed, (await json(line)).changed], line).toEqual([true, false]);
  const keyOf = async (image) => (await node.succeed(`kbmadm unlock ${image} --print-key`)).bytes;

  beforeAll(async () => {
    server = await startServerWithHolders();
    [first, second] = [imageFile(), luksImage()];
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card', KBM_VOLUMES: `${first},${second}` });
    await node.newCardFile('node.card');
    server.holders.keyFiles(node.folder);
    writeFileSync(node.path('passphrase'), PASSPHRASE);
  });

  it('--format keeps an enrolled disk, and only --wipe destroys it', async () => {
    expect(await json(`enrol ${first} --format --yes`)).toMatchObject({ changed: true });
    const before = digest(first);
    expect(await json(`enroll ${first} --format --yes`)).toMatchObject({ changed: false });
    expect(await node.run(`kbmadm enroll ${first} --wipe`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('is enrolled. Destroy it?'),
    });
    expect(digest(first)).toBe(before);
    expect(await json(`enroll ${first} --wipe --yes`)).toMatchObject({ changed: true });
    expect(digest(first)).not.toBe(before);
    await changesOnce(`enroll ${second} --key-file passphrase`);
  });

  it('ebox show and open take a volume', async () => {
    expect(await json(`ebox show ${first}`)).toMatchObject({ recoveryUuid: server.configuration.uuid });
    const { key } = await json(`ebox open luks:${first} --key holder-1.pem --key holder-2.pem`, {
      env: { KBM_CARD: '' },
    });
    expect(luksAccepts(first, Buffer.from(key, 'hex'))).toBe(true);
    expect((await node.run(`kbmadm ebox show ${first} --staged`)).stderr).toContain('no staged ebox');
    expect((await node.run('kbmadm ebox show mistyped.ebox')).stderr).toContain('cannot read mistyped.ebox');
  });

  it('a laptop reads a disk with the holders alone, and writes nothing', async () => {
    const [laptop, before] = [nodeCommands(), digest(first)];
    server.holders.keyFiles(laptop.folder);
    const { stderr } = await laptop.succeed(
      `kbmadm recover ${first} --read-only --no-open --key holder-1.pem --key holder-3.pem`,
    );
    expect([stderr, digest(first)]).toEqual([`Recovered the key of luks:${first}\n`, before]);
    expect((await laptop.run('kbmadm recover --read-only')).code).toBe(2);
  });

  it('recover, move and sync say whether they changed anything', async () => {
    node.env.KBM_CARD = `virtual:${await node.newCardFile('new.card')}`;
    await changesOnce('recover --no-open --key holder-1.pem --key holder-2.pem');
    node.env.KBM_CN_UUID = '15966912-8fad-41cd-bd82-abe6468354b5';
    await changesOnce('move');
    expect(await json('unlock --check')).toMatchObject([{ changed: false }, { changed: false }]);
    expect(await json('sync')).toEqual({ changed: false, resealed: [], failures: [] });
  });

  it('decommission strands nothing, and unenroll gives up no last key unasked', async () => {
    const key = await keyOf(first);
    expect(await node.run(`kbmadm decommission ${second} --yes`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`would strand luks:${first}`),
    });
    expect(await node.run(`kbmadm unenroll ${first} --yes`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('--lose-data'),
    });
    expect([luksAccepts(first, key), luksAccepts(second, key)]).toEqual([true, true]);

    writeFileSync(node.path('crypttab'), `old ${second} /run/kbm/key.sock luks\n`);
    const env = { SYSTEMD_CRYPTTAB: node.path('crypttab') };
    const { stderr, stdout } = await node.succeed(`kbmadm unenroll ${second} --yes --json`, { env });
    expect(stderr).toMatch(/Left to do: remove "old" from.*\nLeft to do: remove .* from "volumes"/);
    expect([JSON.parse(stdout).changed, (await json(`unenrol ${second}`)).changed]).toEqual([true, false]);
    await changesOnce('decommission --yes');
    expect([luksAccepts(first, key), luksAccepts(second, PASSPHRASE)]).toEqual([false, true]);
  });
});
