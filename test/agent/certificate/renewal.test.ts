import { X509Certificate } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { readCredential } from '../../../src/agent/certificate/files.js';
import { nodeCard } from '../../../src/agent/certificate/obtain.js';
import { keepCertificate } from '../../../src/agent/certificate/renewal.js';
import { KbmapiClient } from '../../../src/client/client.js';
import { fileVolume, startServerWithHolders, testNode } from '../../support/node.js';
import { scratchFolder } from '../../support/scratch.js';
import { HOUR, MINUTE, vouch } from '../../support/node-certificates.js';

let server;
beforeAll(async () => {
  server = await startServerWithHolders({
    settings: { nodeCertificates: true, nodeCertificateDuration: '1h' },
  });
});

async function enrolledNode() {
  const node = await testNode(server);
  await node.enroll([fileVolume()]);
  const { guid, signer } = await nodeCard(node.context(), []);
  const issues = () => server.audit(`action=certificate.issue&subject=${guid}`);
  return Object.assign(node, {
    guid,
    cn_uuid: node.uuid,
    signer,
    issues,
    pem: join(scratchFolder(), 'node.pem'),
  });
}

/** Runs the loop for `duration` of the server's time, which each sleep moves on. `eachRest` sees how long it has run. */
async function runFor(node, duration, eachRest = async (elapsed) => void elapsed, skew = 0) {
  const [stop, warnings, start] = [new AbortController(), [], server.clock.now()];
  const clock = {
    now: () => server.clock.now() + skew,
    async sleep(milliseconds) {
      server.clock.advance(milliseconds);
      const elapsed = server.clock.now() - start;
      // The loop would swallow a failure of the test's own.
      await eachRest(elapsed).catch((error) => stop.abort(error));
      if (elapsed >= duration) stop.abort('over');
    },
  };
  const client = new KbmapiClient({ urls: [server.url], ca: server.ca, clock, retries: 0 });
  await keepCertificate(node.context({ clock, signal: stop.signal, api: async () => client }), {
    pem: node.pem,
    groupReadable: false,
    volumes: async () => [],
    log: { info() {}, warn: (message) => warnings.push(message) },
  });
  if (stop.signal.reason !== 'over') throw stop.signal.reason;
  return warnings;
}

it.each([
  ['right', () => 0],
  ['at 1970', () => -Date.now()],
  ['ten years ahead', () => 10 * 365 * 24 * HOUR],
])('renews past half life, with a new key and no lapse, when the clock is %s', async (_name, skew) => {
  const node = await vouch(server, await enrolledNode());
  async function isCurrent() {
    const { certificate } = await readCredential(node.pem);
    expect(Date.parse(certificate.validTo) - server.clock.now()).toBeGreaterThan(20 * MINUTE);
  }
  expect(await runFor(node, 80 * MINUTE, isCurrent, skew())).toEqual([]);
  const issues = await node.issues();
  expect(new Set(issues.map(({ detail }) => detail.key)).size).toBe(3);
  expect(issues).toHaveLength(3);
});

it('goes on under approval, and stops once the key is gone', async () => {
  const node = await vouch(server, await enrolledNode());
  await server.ok('PUT', `/pivtokens/${node.guid}/policy`, {
    as: server.operator,
    body: { policy: 'approval' },
  });
  expect(await runFor(node, 45 * MINUTE)).toEqual([]);
  rmSync(node.pem);
  expect(await runFor(node, 1)).toEqual([expect.stringMatching(/policy "approval"/)]);
  expect(await node.issues()).toHaveLength(2);
});

it('waits out each trouble, says it once, and destroys nothing', async () => {
  const node = await enrolledNode();
  const folder = join(scratchFolder(), 'later');
  node.pem = join(folder, 'node.pem');
  const mends = [
    () => expect(existsSync(folder)).toBe(false),
    () => (mkdirSync(folder), writeFileSync(node.pem, server.ca)),
    () => (expect(readFileSync(node.pem, 'utf8')).toBe(server.ca), rmSync(node.pem)),
    () => {},
    () => vouch(server, node),
  ];
  expect(await runFor(node, 10 * MINUTE, async () => void (await mends.shift()?.()))).toEqual([
    expect.stringMatching(/cannot write in the folder/),
    expect.stringMatching(/holds something other/),
    expect.stringContaining(`kbmctl pivtoken vouch ${node.guid}`),
  ]);
  expect(new X509Certificate(readFileSync(node.pem)).subject).toBe(`CN=${node.uuid}`);
  // A restart leaves a young certificate alone.
  await runFor(node, 1);
  expect(await node.issues()).toHaveLength(1);
});
