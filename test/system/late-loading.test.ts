// Node remembers an import that failed, so a service must have loaded all of its code by the time it has started.
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, it } from 'vitest';
import { systemClock } from '../../src/common/clock.js';
import { apiAt, softwareCard } from '../support/api.js';
import { fakeClock } from '../support/faketime.js';
import { describeNeeding, ROOT } from '../support/needs.js';
import { anyCsr, opensslIn, vouch } from '../support/node-certificates.js';
import { startServerWithHolders } from '../support/node.js';
import { executable, start, succeed, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { operatorOf } from '../support/rotation.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder, startServerProcess, startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';
import { startListener } from '../support/webhook.js';

/** A copy of the package, whose built files `remove` takes away as an upgrade does. */
function installation() {
  const root = scratchFolder();
  for (const name of ['dist', 'package.json'])
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  for (const name of ['node_modules', 'native-shims']) symlinkSync(join(ROOT, name), join(root, name));
  return {
    executable: (name) => join(root, relative(ROOT, executable(name))),
    remove: () => rmSync(join(root, 'dist'), { recursive: true }),
  };
}

/** Settings for a server certificate that, unlike the one from `init`, has only just become valid. */
async function certificateFromNow({ dir, caFile }) {
  const openssl = opensslIn();
  const issuer = `-CA ${caFile} -CAkey ${join(dir, 'ca.key')}`;
  const extensions = '-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE';
  await openssl.ok(
    `req -x509 -key ${join(dir, 'server.key')} -subj /CN=server ${extensions} ${issuer} -out new.pem`,
  );
  return { tlsCertificate: openssl.path('new.pem') };
}

const webhookEnv = ({ settings }) => ({
  KBMAPI_WEBHOOK_URL: settings.webhookUrl,
  KBMAPI_WEBHOOK_SECRET_FILE: settings.webhookSecretFile,
});

describeNeeding(['prlimit'], 'a server that runs out of descriptors', () => {
  it('sends its first webhook once it has some again', async () => {
    const listener = await startListener(204);
    const server = await startServerProcess({ env: webhookEnv(listener) });
    await server.addConfiguration();
    const release = releaseOf(server);
    const card = await release.cardUnder('approval');
    const limit = (count) => succeed('prlimit', [`--pid=${server.process.child.pid}`, `--nofile=${count}:`]);
    await limit(10);
    // On the connection that is open already.
    const id = await release.ask(card);
    await server.process.waitFor(/the webhook failed.*EMFILE/);
    await limit(1024);
    expect((await until(() => listener.deliveries[0])).event.request.id).toBe(id);
  });
});

it('lets kbmapi do everything for the first time after its files have gone', async () => {
  const [installed, folder] = [installation(), await serverFolder()];
  const [webhook, cnapi] = [await startListener(204), await startListener(500)];
  const env = {
    ...webhookEnv(webhook),
    KBMAPI_CNAPI_URL: cnapi.settings.webhookUrl,
    KBMAPI_ATTESTATION_CA: folder.caFile,
    KBMAPI_NODE_CERTIFICATES: 'true',
  };
  const args = ['serve', '--dir', folder.dir, '--listen', 'https://127.0.0.1:0'];
  const process = start(installed.executable('kbmapi'), args, { env });
  const [, url] = await process.waitFor(/^listening on (\S+)\n/m);
  const server = { ...folder, ...apiAt({ ...folder, url, clock: systemClock }) };
  installed.remove();

  await server.addConfiguration();
  const card = await vouch(server, await server.register(softwareCard({ attestation: { f9: folder.ca } })));
  await server.ok('POST', `${card.path}/certificate`, { as: card.signer, body: { csr: anyCsr() } });
  await server.ok('GET', '/openapi.json');
  const [release, operator] = [releaseOf(server), operatorOf(server)];
  await operator.begin('stage', await operator.add(2));
  await release.ask(await release.cardUnder('approval'));
  await until(() => webhook.deliveries.length > 0 && cnapi.deliveries.length > 0);
  expect(cnapi.deliveries[0].event).toMatchObject({ action: 'stage' });
  expect((await process.stop()).stderr).not.toContain('Cannot find');
});

describeNeeding(['faketime', 'openssl'], 'kbmd', () => {
  it('rotates after its files have gone, and its clock has fallen behind the certificate', async () => {
    const [installed, clock, server] = [installation(), fakeClock(), await startServerWithHolders()];
    const node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    await node.newCardFile('node.card');
    await node.succeed('kbmadm enroll file:key.ebox --format');
    await server.stop();
    const daemon = node.start([installed.executable('kbmd'), '--volume', 'file:key.ebox'], {
      env: clock.env,
    });
    await daemon.waitFor(/"started"/);
    installed.remove();
    clock.set(-86_400_000);

    const settings = { listen: server.url, ...(await certificateFromNow(server)) };
    const operator = operatorOf(await startTestServer({ folder: server.folder, settings }));
    const next = await operator.add(7);
    await operator.begin('stage', next);
    await until(async () => (await operator.stateOf(next)) === 'staged', daemon.output);
    expect((await daemon.stop()).code).toBe(0);
  });
});
