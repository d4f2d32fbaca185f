import { writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { authority, serverCertificate } from '../../client/certificates.js';
import { startServerWithHolders } from '../../support/node.js';
import { startTestServer } from '../../support/server.js';
import { nodeCommands } from '../../support/site.js';

const UNLOCK = ['unlock', 'file:key.ebox', '--print-key'];
const KEY = 'the key to keep';
let server;
let node;

beforeAll(async () => {
  server = await startServerWithHolders();
  node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
  await node.newCardFile('node.card');
  writeFileSync(node.path('key'), KEY);
  await node.succeed('kbmadm enroll file:key.ebox --key-file key');
});

it('prints the key', async () => {
  expect(await node.run(['kbmadm', ...UNLOCK])).toMatchObject({ code: 0, stdout: KEY });
});

it.each(['--check --print-key', '--ca a --ca b', '--ca'])('takes "%s" for wrong usage', async (flags) => {
  expect(await node.run(`kbmadm unlock file:key.ebox ${flags}`)).toMatchObject({ code: 2, stdout: '' });
});

// OpenSSL reads the real clock, so this moves only the time that requests are signed with.
it.each([
  ['at 1970', -Date.now()],
  ['an hour fast', 3_600_000],
])('unlocks over HTTPS with a clock that is %s', async (_, offset) => {
  writeFileSync(node.path('clock.cjs'), `const { now } = Date; Date.now = () => now() + ${offset};`);
  const env = { NODE_OPTIONS: '--require ./clock.cjs' };
  expect(node.env.KBMAPI_URL).toMatch(/^https:/);
  expect(await node.run(['kbmadm', ...UNLOCK], { env })).toMatchObject({ code: 0, stdout: KEY });
});

it('unlocks with a clock that is behind the certificates, if their CA is trusted', async () => {
  const root = await authority({ from: 1 });
  const { pem, key } = await serverCertificate({ issuer: root, from: 1 });
  const files = {
    'ca.pem': root.pem,
    'tls.pem': pem,
    'tls.key': key.export({ type: 'pkcs8', format: 'pem' }),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(node.path(name), text);
  const settings = { tlsCertificate: node.path('tls.pem'), tlsKey: node.path('tls.key') };
  const { url } = await startTestServer({ folder: server.folder, settings });
  const unlock = (...flags) => node.run(['kbmadm', ...UNLOCK, '--url', url, ...flags]);
  expect(await unlock('--ca', 'ca.pem')).toMatchObject({ code: 0, stdout: KEY });
  expect(await unlock()).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('trusted CA'),
  });
});
