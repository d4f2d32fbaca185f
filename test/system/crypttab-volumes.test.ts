import { renameSync, statSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { askForKeys } from '../support/key-asker.js';
import { detachedHeader, imageFile, luksAccepts, PASSPHRASE } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { startServerWithHolders } from '../support/node.js';
import { executable } from '../support/processes.js';
import { nodeCommands } from '../support/site.js';

// One story, so each test goes on from the one before.
describeNeeding(
  ['cryptsetup', 'python3', 'systemd-socket-activate'],
  'a volume that only crypttab shows',
  () => {
    let server;
    let node;
    let data;
    let header;

    beforeAll(async () => {
      [server, data, header] = [await startServerWithHolders(), imageFile(), detachedHeader()];
      node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card', SYSTEMD_CRYPTTAB: 'crypttab' });
      writeFileSync(node.path('systemctl'), '#!/bin/sh\necho inactive\n', { mode: 0o755 });
      writeFileSync(node.path('crypttab'), `vault ${data} /run/kbm/key.sock luks,header=${header}\n`);
      server.holders.keyFiles(node.folder);
      await node.newCardFile('node.card');
    });

    it('has its detached header enrolled, and never its data formatted', async () => {
      const refused = await node.run(['kbmadm', 'enroll', data, '--format', '--yes']);
      expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('kbm formats neither') });
      await node.succeed(['kbmadm', 'enroll', data, '--key-file', '-'], { input: PASSPHRASE });
      expect((await node.succeed('kbmadm unlock --check')).stderr).toContain(`luks:${data}`);
    });

    it('gets a key that opens it from the socket', async () => {
      const socket = node.path('key.sock');
      const passed = Object.keys(node.env).map((variable) => `--setenv=${variable}`);
      const daemon = node.start([
        'systemd-socket-activate',
        '--listen',
        socket,
        ...passed,
        executable('kbmd'),
      ]);
      await daemon.waitFor(/Listening on/);
      const [key] = await askForKeys(socket, 'vault');
      expect([key.length, luksAccepts(header, key)]).toEqual([32, true]);
      await daemon.stop();
    });

    it('is recovered and given a new key, with nothing written to its data', async () => {
      const oldKey = (await node.succeed(['kbmadm', 'unlock', data, '--print-key'])).bytes;
      await node.newCardFile('new.card');
      node.env.KBM_CARD = 'virtual:new.card';
      await node.succeed('kbmadm recover --no-open --yes --key holder-1.pem --key holder-2.pem');
      await node.succeed('kbmadm unlock --check');
      expect([luksAccepts(header, oldKey), statSync(data).blocks]).toEqual([false, 0]);
    });

    it('is missed by status, unlock --check and sync when its disk is gone', async () => {
      renameSync(data, `${data}.away`);
      const missed = /"vault" in crypttab is missing/;
      expect((await node.run('kbmadm status')).stdout).toMatch(missed);
      for (const command of ['kbmadm unlock --check', 'kbmadm sync'])
        expect(await node.run(command)).toMatchObject({ code: 1, stderr: expect.stringMatching(missed) });
    });
  },
);
