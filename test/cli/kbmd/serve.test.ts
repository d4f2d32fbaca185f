import { writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { imageFile, luksAccepts, cryptsetup } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders } from '../../support/node.js';
import { executable, start } from '../../support/processes.js';
import { startServerProcess } from '../../support/server.js';
import { nodeCommands } from '../../support/site.js';
import { zfsExecutables } from '../../support/zfs-stand-in.js';
import { askForKeys, NOTHING } from '../../support/key-asker.js';

const RECEIVER = `
import socket, sys
receiver = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
receiver.bind(sys.argv[1])
print('bound', flush=True)
while True: print(receiver.recv(4096).decode(), flush=True)
`;

async function serviceManager(path) {
  const receiver = start('python3', ['-c', RECEIVER, path]);
  await receiver.waitFor(/bound/);
  return receiver;
}

describeNeeding(['cryptsetup', 'python3', 'systemd-socket-activate'], 'the services under systemd', () => {
  let server;
  let node;
  let zfs;
  let disks;

  beforeAll(async () => {
    [server, zfs] = [await startServerWithHolders(), zfsExecutables()];
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card', SYSTEMD_CRYPTTAB: 'crypttab' });
    node.env.PATH = `${zfs.folder}:${node.env.PATH}`;
    writeFileSync(node.path('systemctl'), '#!/bin/sh\necho inactive\n', { mode: 0o755 });
    await node.newCardFile('node.card');
    await node.newCardFile('stranger.card');
    disks = [imageFile(), imageFile()];
    await node.succeed(['kbmadm', 'enroll', ...disks, '--format']);
    const uuid = cryptsetup(['luksUUID', disks[1]]).trim();
    const lines = [
      '# disks',
      `data ${disks[0]} /run/kbm/key.sock _netdev`,
      `typed UUID=${uuid.toUpperCase()} none`,
    ];
    writeFileSync(node.path('crypttab'), `\ufeff${lines.join('\r\n')}\r\n`);
  });

  async function activate(name, ...flags) {
    const [socket, notify] = [node.path(`${name}.sock`), node.path(`${name}.notify`)];
    const manager = await serviceManager(notify);
    const passed = Object.keys(node.env).map((variable) => `--setenv=${variable}`);
    const options = ['--listen', socket, ...passed, `--setenv=NOTIFY_SOCKET=${notify}`];
    const volumes = disks.flatMap((disk) => ['--volume', disk]);
    const daemon = node.start([
      'systemd-socket-activate',
      ...options,
      executable('kbmd'),
      ...volumes,
      ...flags,
    ]);
    await daemon.waitFor(/Listening on/);
    return { socket, manager, daemon };
  }

  it("kbmd answers on the socket that started it, and leaves the opening of crypttab's volumes to systemd", async () => {
    const { socket, manager, daemon } = await activate('usual');
    const [key, typed] = await askForKeys(socket, 'data', 'typed');
    expect(luksAccepts(disks[0], key)).toBe(true);
    expect(typed).toEqual(NOTHING);
    await manager.waitFor(/^READY=1$[^]*^STATUS=Up to date$/m);
    const { code, stderr } = await daemon.stop();
    expect(code).toBe(0);
    expect(stderr).toMatch(/give \\"typed\\" the key file \/run\/kbm\/key.sock/);
    expect(stderr).not.toMatch(/volume opened|device-mapper/);
    for (const encoding of ['hex', 'base64', 'utf8']) expect(stderr).not.toContain(key.toString(encoding));
  });

  it('kbmd answers with nothing once --boot-timeout has passed', async () => {
    const { socket, daemon } = await activate(
      'lost',
      '--card',
      'virtual:stranger.card',
      '--boot-timeout',
      '0.5s',
    );
    expect(await askForKeys(socket, 'data')).toEqual([NOTHING]);
    await daemon.waitFor(/left to the passphrase: no key after 0.5 s/);
    expect((await daemon.stop()).code).toBe(0);
  });

  it('kbmd --once opens a dataset, and fails while the card stays away', async () => {
    await node.succeed('kbmadm create-zpool -- tank /dev/null');
    zfs.reboot();
    writeFileSync(node.path('other.json'), '{"bootTimeout": "0.3s"}');
    const refused = await node.run('kbmd --once --config other.json --card virtual:stranger.card');
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringMatching(/zfs:tank.*is not here/)]);
    expect(zfs.zfs('get -H -o value mounted tank')).toBe('no\n');
    await node.succeed('kbmd --once');
    expect(zfs.zfs('get -H -o value mounted tank')).toBe('yes\n');
  });

  it('kbmd refuses a time limit that a timer cannot hold', async () => {
    const { code, stderr } = await node.run('kbmd --boot-timeout 30d');
    expect([code, stderr]).toEqual([2, expect.stringMatching(/--boot-timeout must be .* at most 20d/)]);
  });

  it('kbmapi says when it is ready and when it stops', async () => {
    const manager = await serviceManager(node.path('api.notify'));
    const api = await startServerProcess({ env: { NOTIFY_SOCKET: node.path('api.notify') } });
    await manager.waitFor(/^READY=1$/m);
    expect(manager.output()).not.toContain('STOPPING');
    await api.stop();
    await manager.waitFor(/^STOPPING=1$/m);
  });
});
