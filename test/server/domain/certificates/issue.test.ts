import { createPrivateKey, randomBytes, randomUUID, sign, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { formatCsr } from '../../../../src/agent/certificate/csr.js';
import { KbmapiClient } from '../../../../src/client/client.js';
import { renewalText } from '../../../../src/protocol/node-certificate.js';
import { backUp } from '../../../../src/server/admin/backup.js';
import { restore } from '../../../../src/server/admin/restore.js';
import { rotateMasterKey } from '../../../../src/server/admin/rotate-master-key.js';
import { SERVER } from '../../../../src/server/domain/callers/caller.js';
import { bindings } from '../../../../src/server/domain/ledger/sealed.js';
import { findNodeCa } from '../../../../src/server/store/node-certificates.js';
import { softwareCard, softwareKey } from '../../../support/api.js';
import { describeNeeding } from '../../../support/needs.js';
import { onEachEngine } from '../../../support/postgres.js';
import { releaseOf } from '../../../support/release.js';
import { scratchFolder } from '../../../support/scratch.js';
import { startReadyServer, startTestServer } from '../../../support/server.js';
import {
  anyCsr,
  askFor,
  ENABLED,
  HOUR,
  MINUTE,
  opensslIn,
  sighting,
  vouch,
} from '../../../support/node-certificates.js';

const outcome = ({ status, body }) => [status, body.reason];
const ISSUED = [201, undefined];
const NOT_VOUCHED = [403, 'NotVouched'];

function caKeyOf({ services }) {
  return services.ledger.change(SERVER, async ({ db, keys }) => {
    const ca = await findNodeCa(db);
    return keys.vault.open(bindings.nodeCa(ca), ca.sealed_key);
  });
}

onEachEngine('node certificates', (engine) => {
  let server;
  let second;
  beforeAll(async () => {
    server = await startReadyServer({ engine, settings: ENABLED });
    second = await startTestServer({ folder: server.folder, clock: server.clock, settings: ENABLED });
  });
  const vouched = async () => vouch(server, await server.register());
  const setPolicy = (card, policy) =>
    server.ok('PUT', `${card.path}/policy`, { as: server.operator, body: { policy } });

  it('come from one CA, however many servers race to make it', async () => {
    const card = await vouched();
    const published = [server, second, server, second].map((each) => each.request('GET', '/node-ca'));
    const issued = await Promise.all([server, second].map((each) => askFor(each, card)));
    const cas = [
      ...(await Promise.all(published)).map(({ text }) => text),
      ...issued.map(({ body }) => body.chain[0]),
    ];
    expect(new Set(cas).size).toBe(1);
    expect(await server.audit('action=node-ca.create')).toHaveLength(1);
    const records = await server.audit(`action=certificate.issue&subject=${card.guid}`);
    expect(records.map(({ detail }) => detail.serial).sort()).toEqual(
      issued.map(({ body }) => new X509Certificate(body.certificate).serialNumber).sort(),
    );
  });

  it('need a vouch for the very key and node, for all of a list or none', async () => {
    const [good, card] = [await server.register(), await server.register()];
    for (const wrong of [{ cn_uuid: randomUUID() }, { fingerprint: good.signer.keyId }]) {
      const cards = [sighting(good), { ...sighting(card), ...wrong }];
      expect((await server.asOperator('POST', '/vouches', { cards })).status).toBe(409);
    }
    for (const each of [good, card]) expect(outcome(await askFor(server, each))).toEqual(NOT_VOUCHED);
    await vouch(server, card);
    expect(outcome(await askFor(second, card))).toEqual(ISSUED);
    expect(outcome(await askFor(server, card, { cn_uuid: randomUUID() }))).toEqual([409, 'OtherNode']);
  });

  it('stay withdrawn when the card moves away and back', async () => {
    const card = await vouched();
    const moveTo = (cn_uuid) => server.ok('PUT', card.path, { as: card.signer, body: { cn_uuid } });
    await moveTo(card.cn_uuid);
    const { expires } = (await askFor(server, card)).body;
    await moveTo(randomUUID());
    await moveTo(card.cn_uuid);
    expect(outcome(await askFor(second, card))).toEqual(NOT_VOUCHED);
    expect(await server.audit(`action=vouch.withdraw&subject=${card.guid}`)).toMatchObject([
      { detail: { why: 'moved', certified_until: expires } },
    ]);
  });

  it('cannot be vouched for while the card is locked', async () => {
    const card = await server.register();
    await setPolicy(card, 'locked');
    expect((await server.asOperator('POST', '/vouches', { cards: [sighting(card)] })).status).toBe(409);
    await setPolicy(card, 'auto');
    expect(outcome(await askFor(server, card))).toEqual(NOT_VOUCHED);
  });

  it('take only a signature that covers the request', async () => {
    const card = await vouched();
    expect((await askFor(server, card, {}, { dateOnly: true })).body.message).toMatch(/must cover/);
    const body = { cards: [sighting(card)] };
    expect(
      (await server.request('POST', '/vouches', { as: server.operator, body, dateOnly: true })).status,
    ).toBe(401);
    expect((await askFor(server, card, {}, { as: (await vouched()).signer })).status).toBe(401);
    expect(await server.audit(`action=certificate.issue&subject=${card.guid}`)).toEqual([]);
  });

  it('are limited for each card, across servers', async () => {
    const card = await vouched();
    const replies = await Promise.all(
      Array.from({ length: 32 }, (_, at) => askFor(at % 2 ? server : second, card)),
    );
    expect(replies.filter(({ status }) => status === 201)).toHaveLength(30);
    const client = new KbmapiClient({
      urls: [server.url],
      ca: server.ca,
      clock: server.clock,
      signer: card.signer,
    });
    await expect(client.certificates.issue(card.guid, { csr: anyCsr() })).rejects.toMatchObject({
      status: 429,
      reason: 'TooManyCertificates',
    });
    expect(outcome(await askFor(server, await vouched()))).toEqual(ISSUED);
    server.clock.advance(HOUR);
    expect(outcome(await askFor(server, card))).toEqual(ISSUED);
  });

  it('go to a card under approval only while its node has been let in', async () => {
    const [card, other] = [await vouched(), await vouched()];
    await setPolicy(card, 'approval');
    const key = softwareKey();
    const first = { csr: formatCsr(key, 'any') };
    const [own, others] = [await askFor(server, card, first), await askFor(server, other, first)];
    const csr = anyCsr();
    function renew({ body: { serial } }, signer, signed = csr) {
      const signature = sign('sha256', renewalText(signed), signer).toString('base64');
      return askFor(second, card, { csr, renews: { serial, signature } }).then(outcome);
    }
    server.clock.advance(16 * MINUTE);
    expect(outcome(await askFor(server, card))).toEqual(NOT_VOUCHED);
    expect(await renew(own, softwareKey())).toEqual(NOT_VOUCHED);
    expect(await renew(own, key, first.csr)).toEqual(NOT_VOUCHED);
    expect(await renew(others, key)).toEqual(NOT_VOUCHED);
    expect(await renew(own, key)).toEqual(ISSUED);
    server.clock.advance(24 * HOUR);
    expect(await renew(own, key)).toEqual(NOT_VOUCHED);

    const askPin = () => server.request('GET', `${card.path}/pin`, { as: card.signer });
    const { location } = (await askPin()).headers;
    expect(outcome(await askFor(server, card))).toEqual(NOT_VOUCHED);
    await server.ok('PATCH', location, { as: server.operator, body: { state: 'ACCEPTED' } });
    expect((await askPin()).status).toBe(200);
    expect(outcome(await askFor(server, card))).toEqual(ISSUED);
  });

  it('are not renewed after the policy is tightened, or a request is denied', async () => {
    const settings = { ...ENABLED, defaultPolicy: 'approval' };
    const strict = await startTestServer({ folder: server.folder, clock: server.clock, settings });
    const [card, key, release] = [await vouched(), softwareKey(), releaseOf(server)];
    const csr = formatCsr(key, 'any');
    const signature = sign('sha256', renewalText(csr), key).toString('base64');
    const issue = async () => (await askFor(server, card, { csr })).body.serial;
    const renew = (serial, at = server) =>
      askFor(at, card, { csr, renews: { serial, signature } }).then(outcome);

    const underAuto = await issue();
    server.clock.advance(16 * MINUTE);
    expect(await renew(underAuto, strict)).toEqual(NOT_VOUCHED);
    await setPolicy(card, 'approval');
    expect(await renew(underAuto)).toEqual(NOT_VOUCHED);

    await vouch(server, card);
    const approved = await issue();
    server.clock.advance(16 * MINUTE);
    expect(await renew(approved)).toEqual(ISSUED);
    for (const policy of ['auto', 'approval']) await setPolicy(card, policy);
    expect(await renew(approved)).toEqual(NOT_VOUCHED);

    await vouch(server, card);
    const denied = await issue();
    expect(await renew(denied)).toEqual(ISSUED);
    await release.decide(await release.ask(card), 'DENIED');
    expect(await renew(denied)).toEqual(NOT_VOUCHED);
  });

  it('keep their CA, sealed, through a new master key and a restore', async () => {
    const old = await startReadyServer({ engine, settings: ENABLED });
    const card = await vouch(old, await old.register(softwareCard()));
    const ca = new X509Certificate((await old.request('GET', '/node-ca')).text);
    const isByCa = async (from) =>
      new X509Certificate((await askFor(from, card)).body.certificate).verify(ca.publicKey);
    const admin = { settings: old.services.settings, clock: old.clock, random: randomBytes };
    const path = join(scratchFolder(), 'backup');
    await backUp(admin, path);
    expect(readFileSync(path, 'utf8')).not.toContain((await caKeyOf(old)).toString('base64'));
    await rotateMasterKey(admin);
    expect(await isByCa(old)).toBe(true);
    await old.stop();
    await restore(admin, { path, confirmOverwrite: async () => {} });
    expect(await isByCa(await startTestServer({ folder: old.folder, settings: ENABLED }))).toBe(true);
  });
});

describeNeeding(['openssl'], 'with openssl,', () => {
  let server;
  let card;
  beforeAll(async () => {
    server = await startReadyServer({ settings: ENABLED });
    card = await vouch(server, await server.register());
  });
  const csrWith = (key) => opensslIn().ok(`req -new -nodes -keyout key -subj /CN=any -newkey ${key}`);

  it.each([
    'rsa:2048',
    'ed25519',
    'ec -pkeyopt ec_paramgen_curve:P-384',
    'ec -pkeyopt ec_paramgen_curve:P-521',
  ])('a key of %s is certified', async (key) => {
    const csr = await csrWith(key);
    const { body } = await askFor(server, card, { csr: csr.replaceAll('\n', '\r\n') });
    const openssl = opensslIn({ csr, ca: body.chain[0], leaf: body.certificate });
    await openssl.ok('verify -x509_strict -purpose sslclient -CAfile ca leaf');
    expect(await openssl.ok('x509 -in leaf -noout -pubkey')).toBe(
      await openssl.ok('req -in csr -noout -pubkey'),
    );
  });

  it.each(['rsa:1024', 'rsa:2048 -pkeyopt rsa_keygen_pubexp:3', 'ec -pkeyopt ec_paramgen_curve:P-224'])(
    'a key of %s is refused',
    async (key) => {
      const { status, body } = await askFor(server, card, { csr: await csrWith(key) });
      expect([status, body.message]).toEqual([409, expect.stringMatching(/weak or unsupported/)]);
    },
  );

  it('what is not one CSR is refused', async () => {
    const good = anyCsr();
    const others = ['', good + good, good.slice(0, 200), good.replace(/\n.*\n/, '\n'), server.ca];
    for (const csr of [...others, server.ca.replaceAll('CERTIFICATE', 'CERTIFICATE REQUEST')])
      expect((await askFor(server, card, { csr })).body).toMatchObject({ code: 'InvalidArgument' });
  });

  it("not even the CA's own key can make a certificate for a server, another name or a CA", async () => {
    const ca = (await server.request('GET', '/node-ca')).text;
    const caKey = createPrivateKey({ key: await caKeyOf(server), type: 'pkcs8', format: 'der' });
    const openssl = opensslIn({ ca, 'ca.key': caKey.export({ type: 'pkcs8', format: 'pem' }) });
    const make = (name, extensions, issuer = 'ca') =>
      openssl.ok(
        `req -x509 -config /dev/null -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=${name} -keyout ${name}.key -out ${name} -CA ${issuer} -CAkey ${issuer}.key -addext ${extensions.join(' -addext ')}`,
      );
    const verdict = async (args) => {
      const { stdout, stderr } = await openssl.run(`verify -CAfile ca ${args}`);
      return stdout + stderr;
    };
    const forServers = 'extendedKeyUsage=serverAuth';
    await make('within', ['subjectAltName=DNS:a.node.kbm.invalid']);
    expect(await verdict('-purpose sslclient within')).toMatch(/OK/);
    expect(await verdict('-purpose sslserver within')).toMatch(/certificate purpose/);
    for (const name of [
      'DNS:localhost',
      'IP:127.0.0.1',
      'IP:::1',
      'URI:spiffe://example.com/a',
      'email:a@example.com',
    ]) {
      await make('outside', [`subjectAltName=${name}`]);
      expect(await verdict('outside')).toMatch(/subtree violation/);
    }
    await make('sub', ['basicConstraints=critical,CA:true']);
    await make('below', ['subjectAltName=DNS:a.node.kbm.invalid'], 'sub');
    expect(await verdict('-untrusted sub below')).toMatch(/path length/);

    // The worst case: a node that has put both CAs in one bundle. A name in the subject alone escapes the constraints.
    await make('named', [forServers, 'subjectAltName=DNS:localhost,IP:127.0.0.1']);
    await make('localhost', [forServers]);
    for (const name of ['named', 'localhost']) {
      const settings = { tlsCertificate: openssl.path(name), tlsKey: openssl.path(`${name}.key`) };
      const { url } = await startTestServer({ folder: server.folder, settings });
      const client = new KbmapiClient({
        urls: [url.replace('127.0.0.1', 'localhost')],
        ca: [server.ca, ca],
        retries: 0,
      });
      await expect(client.health()).rejects.toMatchObject({ code: 'UntrustedServer' });
    }
  });
});
