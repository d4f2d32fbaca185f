// The bundle of a plain unlock loads packages in its own way, so its unusual paths are run as built.
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { authority, serverCertificate } from '../client/certificates.js';
import { ROOT } from '../support/needs.js';
import { startServerWithHolders } from '../support/node.js';
import { scratchFolder } from '../support/scratch.js';
import { startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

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

it.each(['', '--no-experimental-require-module'])(
  'unlocks with a clock that is behind the certificates, and NODE_OPTIONS="%s"',
  async (NODE_OPTIONS) => {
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
    const unlock = (...flags) =>
      node.run(['kbmadm', ...UNLOCK, '--url', url, ...flags], { env: { NODE_OPTIONS } });
    expect(await unlock('--ca', 'ca.pem')).toMatchObject({ code: 0, stdout: KEY });
    expect(await unlock()).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('trusted CA'),
    });
  },
);

it('installs and unlocks where the bytecode cannot be written', async () => {
  const copy = scratchFolder();
  for (const path of [
    'package.json',
    'scripts/precompile.js',
    'dist/cli/kbmadm',
    'dist/common/precompiled.js',
  ])
    cpSync(join(ROOT, path), join(copy, path), { recursive: true });
  symlinkSync(join(ROOT, 'native-shims'), join(copy, 'native-shims'));
  rmSync(join(copy, 'dist/cli/kbmadm/boot.js.cache'));
  mkdirSync(join(copy, 'dist/cli/kbmadm/boot.js.cache.new'));
  const runInCopy = (script, ...args) => node.succeed([process.execPath, join(copy, script), ...args]);
  expect((await runInCopy('scripts/precompile.js')).stderr).toContain('will be slower');
  expect((await runInCopy('dist/cli/kbmadm/main.js', ...UNLOCK)).stdout).toBe(KEY);
});
