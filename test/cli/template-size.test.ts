import { writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { EcPrivateKey, ecToKeyObject } from '../../src/common/crypto/ec.js';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { kbmctlFor } from '../support/kbmctl.js';
import { testNode } from '../support/node.js';
import { startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';
import { zfsStandIn } from '../support/zfs-stand-in.js';

it.each([
  [31, 'enrolled'],
  [32, 'VolumeFull'],
])('warns of a template with %i holders only if a dataset cannot hold it', async (count, outcome) => {
  const [commands, server, { zpool, run }] = [nodeCommands(), await startTestServer(), zfsStandIn()];
  const holders = Array.from({ length: count }, (_, index) => {
    writeFileSync(
      commands.path(`${index}.pub`),
      formatSshKey(ecToKeyObject(EcPrivateKey.generate('nistp256').publicKey)),
    );
    return `--holder holder-${index}=${index}.pub`;
  });
  const created = await commands.succeed(`kbmadm template create -n 2 ${holders.join(' ')} -o many.tpl`);
  const added = await kbmctlFor(server).run(['recovery', 'add', commands.path('many.tpl')]);
  zpool('create tank /dev/vda');
  const enrolment = (await testNode(server)).enroll([resolveVolume('zfs:tank/data', run)]);
  expect(
    await enrolment.then(
      () => 'enrolled',
      ({ code }) => code,
    ),
  ).toBe(outcome);
  for (const { code, stderr } of [created, added])
    expect([code, stderr.includes('no node with ZFS')]).toEqual([0, outcome === 'VolumeFull']);
});
