import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { imageFile, luksAccepts } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { makeHolders } from '../support/node.js';
import { READERS, startPcscd } from '../support/pcscd.js';
import { startServerProcess } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const challengeFor = (name, text) =>
  new RegExp(`-- Begin challenge for ${name} --[^]*?-- End .*\n`).exec(text)[0];
const asMailed = (text) =>
  `Hello,\r\n\r\n${text.replace(/\n(?!--)/g, '').replace(/[^\n]{1,48}/g, '> $&\r\n')}Regards\r\n`;

// One story, so each test goes on from the one before.
describeNeeding(['pcscd', 'cryptsetup'], "a node's life, through pcscd", () => {
  const [old, spare] = [makeHolders('old'), makeHolders('new')];
  let pcscd;
  let server;
  let node;
  let images;
  let oldKey;

  const keyOf = async (image) => (await node.succeed(['kbmadm', 'unlock', image, '--print-key'])).bytes;
  const opens = (key) => images.map((image) => luksAccepts(image, key));

  beforeAll(async () => {
    [pcscd, server] = await Promise.all([startPcscd(), startServerProcess()]);
    images = [imageFile(), imageFile(), imageFile()];
    node = nodeCommands({ ...pcscd.env, ...server.env, KBM_VOLUMES: images.join(',') });
    await server.addConfiguration(old.text);
    old.keyFiles(node.folder);
    spare.keyFiles(node.folder);
    await pcscd.insert(await node.newCardFile('first.card'));
    await node.succeed(['kbmadm', 'enroll', ...images, '--format']);
    oldKey = await keyOf(images[0]);
  });

  it('kbmd outwaits pcscd, a replug and a silent server, rotates the holders, and stops cleanly', {
    timeout: 400_000,
  }, async () => {
    const silent = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
    onTestFinished(() => silent.close());
    await once(silent, 'listening');
    await pcscd.stop();
    const daemon = node.start(
      `kbmd --no-open --url https://127.0.0.1:${silent.address().port} --url ${server.url}`,
    );
    await daemon.waitFor(/pcscd/);
    expect(readFileSync(`/proc/${daemon.child.pid}/limits`, 'utf8')).toMatch(/core file size +0 +0/);
    await pcscd.start();
    await daemon.waitFor(/all is well/);

    await node.newCardFile('holder.card');
    const setUp = await node.succeed('kbmadm card setup-holder --card virtual:holder.card', {
      env: { KBM_PIN: '24681357' },
    });
    writeFileSync(node.path('holder.json'), setUp.stdout);
    await node.succeed(
      'kbmadm template create --required 2 --holder new-1=holder.json --holder new-2=new-2.pem --holder new-3=new-3.pem --output new.tpl',
    );
    const { uuid } = JSON.parse((await node.succeed('kbmctl recovery add new.tpl -j')).stdout);
    await pcscd.restart();
    await node.succeed(`kbmctl recovery stage ${uuid} --wait`);
    expect((await node.succeed('kbmadm recovery list -p')).stdout).toMatch(
      /^active:[0-9A-F]{128}\nstaged:[0-9A-F]{128}\n$/,
    );
    await pcscd.remove(0);
    await pcscd.insert(node.path('first.card'), 1);
    await node.succeed(`kbmctl recovery activate ${uuid} --wait`);

    const { code, stderr } = await daemon.stop();
    expect([code, JSON.parse(stderr.trim().split('\n').at(-1)).msg]).toEqual([0, 'stopped']);
    const newKey = await keyOf(images[0]);
    expect([opens(newKey), opens(oldKey)]).toEqual([
      [true, true, true],
      [false, false, false],
    ]);
    oldKey = newKey;
  });

  it('the old holders recover nothing', async () => {
    await pcscd.remove(1);
    const result = await node.run('kbmadm recover --no-open --key old-1.pem --key old-2.pem');
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('2 shares short') });
  });

  it("a holder's card here and a key file typed in recover the keys with the server down", async () => {
    await pcscd.insert(node.path('holder.card'), 1);
    const down = await startServerProcess();
    await down.stop();
    const options = {
      env: { KBM_PIN: '24681357', KBMAPI_URL: down.url },
      input: 'key old-1.pem\nkey new-3.pem\n',
    };
    const { stderr } = await node.succeed('kbmadm recover --no-open', options);
    expect(stderr).toMatch(/share of new-1; 1 more[^]*none of these holders[^]*That is enough[^]*Left to do/);
    expect(stderr.match(/Recovered the key/g)).toHaveLength(3);
  });

  it('two holders answer challenges, past bad pastes, and a new card takes over', async () => {
    await pcscd.insert(await node.newCardFile('second.card', { firmware: '5.7.4' }), 0);
    await pcscd.remove(1);
    const recovery = node.start(['kbmadm', 'recover', images[1], '--no-open'], { input: null });
    const paste = (text, reaction) => (recovery.child.stdin.write(text), recovery.waitFor(reaction));
    const [, code] = await recovery.waitFor(
      /End challenge for new-3[^]*For new-2, with the verification code ([\d ]+)\n/,
    );
    const challenge = challengeFor('new-2', recovery.output());

    const unasked = await node.run('kbmadm respond --key new-2.pem', { input: challenge });
    expect(unasked).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(`Host.*\n.*Time.*\n.*Purpose +Recovering .*\n.*code +${code}\n`),
    });
    expect(await node.run('kbmadm respond --key new-3.pem --yes', { input: challenge })).toMatchObject({
      code: 1,
      stdout: '',
    });
    const { stdout: response } = await node.succeed('kbmadm respond --key new-2.pem --yes', {
      input: asMailed(challenge),
    });
    await paste(response.split('\n').toSpliced(2, 1).join('\n'), /piece of that response is missing/);
    await paste(challenge, /may be the challenge/);
    await paste(asMailed(response), /share of new-2; 1 more/);
    await paste(response, /new-2 has answered already/);

    await pcscd.insert(node.path('holder.card'), 1);
    const byCard = (pin) =>
      node.run(['kbmadm', 'respond', '--yes', '--card', READERS[1]], {
        input: recovery.output(),
        env: { KBM_PIN: pin },
      });
    expect(await byCard('11111111')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('wrong PIN; 4 tries left'),
    });
    recovery.child.stdin.write((await byCard('24681357')).stdout);
    expect(await recovery.finished).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('Recovery is complete'),
    });
  });

  it('the next boot is unattended, and the old card and key open nothing', async () => {
    await pcscd.restart();
    expect([opens(await keyOf(images[2])), opens(oldKey)]).toEqual([
      [true, true, true],
      [false, false, false],
    ]);
    expect((await node.run('kbmadm unlock --check --card virtual:first.card')).code).toBe(1);
    expect((await node.succeed('kbmadm sync')).stderr).toContain('up to date');
  });

  it('moves to another chassis, and is decommissioned only when that is confirmed', async () => {
    node.env.KBM_CN_UUID = '15966912-8fad-41cd-bd82-abe6468354b5';
    await node.succeed('kbmadm move');
    expect(await node.run('kbmadm decommission')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('ALL DATA'),
    });
    expect(await server.ok('GET', '/pivtokens')).toMatchObject([{ cn_uuid: node.env.KBM_CN_UUID }]);
    const key = await keyOf(images[0]);
    await node.succeed('kbmadm decommission --yes');
    expect([await server.ok('GET', '/pivtokens'), opens(key)]).toEqual([[], [false, false, false]]);
  });
});
