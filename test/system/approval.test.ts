import { writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { askForKeys } from '../support/key-asker.js';
import { dropKeys } from '../support/keyring.js';
import { imageFile, luksAccepts } from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { makeHolders } from '../support/node.js';
import { addOperator, enrol } from '../support/operators.js';
import { onEachEngine } from '../support/postgres.js';
import { executable } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { startServerProcess } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const WAITING = /Waiting for an operator to approve request ([\w-]{36})/;

describeNeeding(['cryptsetup', 'python3', 'systemd-socket-activate'], 'a node that needs approval', () => {
  let server;
  let node;
  let disks;
  let guid;
  let app;
  let env;

  beforeAll(async () => {
    server = await startServerProcess();
    await server.addConfiguration(makeHolders().text);
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:card.json', SYSTEMD_CRYPTTAB: 'crypttab' });
    writeFileSync(node.path('systemctl'), '#!/bin/sh\necho inactive\n', { mode: 0o755 });
    await node.newCardFile('card.json');
    disks = [imageFile(), imageFile()];
    await node.succeed(['kbmadm', 'enroll', ...disks, '--format']);
    writeFileSync(
      node.path('crypttab'),
      disks.map((disk, n) => `disk${n} ${disk} /run/kbm/key.sock\n`).join(''),
    );
    [{ guid }] = await server.ok('GET', '/pivtokens');
    const approver = await addOperator(server, 'approver');
    [app, env] = [await enrol(server, approver), approver.env];
    await node.succeed(`kbmctl pivtoken policy ${guid} approval`, { env });
  });

  it('waits at boot, is approved with a code, and unlocks both disks with one PIN', async () => {
    const socket = node.path('key.sock');
    const passed = Object.keys(node.env).map((variable) => `--setenv=${variable}`);
    const kbmd = [executable('kbmd'), '--boot-timeout', '0', ...disks.flatMap((disk) => ['--volume', disk])];
    const daemon = node.start(['systemd-socket-activate', '--listen', socket, ...passed, ...kbmd]);
    await daemon.waitFor(/Listening on/);
    const keys = askForKeys(socket, 'disk0', 'disk1');
    const [, id] = await daemon.waitFor(WAITING);
    expect((await node.succeed('kbmctl request list')).stdout).toMatch(
      new RegExp(`${id} +PENDING +${node.env.KBM_CN_UUID} +${guid} +127\\.0\\.0\\.1 +\\d+[sm]`),
    );
    const approve = 'kbmctl request approve --from 127.0.0.0/8 --yes';
    expect(await node.run(approve, { env })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('code'),
    });
    expect(await releaseOf(server).stateOf(id)).toBe('PENDING');
    await node.succeed(approve, { env, input: app.next() });
    expect((await keys).map((key, n) => luksAccepts(disks[n], key))).toEqual([true, true]);
    expect((await daemon.stop()).stderr.split(id)).toHaveLength(2);
    // The other was for its enrolment.
    expect(await server.audit('action=pin.release')).toHaveLength(2);
  });

  it('gets no key once it is denied or locked', async () => {
    dropKeys(node.path('node.lock'));
    const refused = (text) => ({ code: 1, stdout: '', stderr: expect.stringContaining(text) });
    const unlock = ['kbmadm', 'unlock', disks[0], '--print-key'];
    const unlocking = node.start(unlock);
    const [, id] = await unlocking.waitFor(WAITING);
    const once = ['kbmd', '--once', '--boot-timeout', '0.2s', '--volume', disks[0]];
    expect(await node.run(once, { env: { SYSTEMD_CRYPTTAB: 'none' } })).toMatchObject(refused(id));
    await node.succeed(`kbmctl request deny ${id}`, { env });
    expect(await unlocking.finished).toMatchObject(refused('denied'));
    await node.succeed(`kbmctl pivtoken policy ${guid} locked`, { env });
    expect(await node.run(unlock)).toMatchObject(refused('is locked'));
    expect((await node.succeed('kbmctl pivtoken policy -H -o pivtoken,policy')).stdout).toMatch(
      `${guid}  locked`,
    );
  });
});

onEachEngine('two kbmapi processes', (engine) => {
  it('release one PIN to four requests that race after an approval', async () => {
    const first = await startServerProcess({ engine });
    const second = await startServerProcess({ folder: first.folder });
    await first.addConfiguration();
    const release = releaseOf(first);
    const card = await release.cardUnder('approval');
    for (let round = 0; round < 5; round++) {
      await release.decide(await release.ask(card), 'ACCEPTED');
      const replies = await Promise.all([first, second, first, second].map((via) => release.pin(card, via)));
      expect(replies.map(({ status }) => status).sort()).toEqual([200, 403, 403, 403]);
    }
    expect(await second.audit('action=pin.release')).toHaveLength(5);
  });
});
