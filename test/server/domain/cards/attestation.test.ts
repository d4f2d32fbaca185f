import { createPublicKey, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { formatPem } from '../../../../src/common/crypto/pem.js';
import { buildCertificate, x509 } from '../../../../src/common/crypto/certificate-builder.js';
import { softwareCard, softwareKey, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { releaseOf } from '../../../support/release.js';
import { scratchFolder } from '../../../support/scratch.js';
import { serverFolder, startReadyServer, startTestServer } from '../../../support/server.js';

const yubico = (arc, hex) => new x509.Extension(`1.3.6.1.4.1.41482.3.${arc}`, false, Buffer.from(hex, 'hex'));

async function certify(name, key, issuer, extensions = [new x509.BasicConstraintsExtension(true)]) {
  const der = await buildCertificate({
    subject: [{ CN: [name] }],
    issuer: issuer && new x509.X509Certificate(issuer.pem).subjectName,
    publicKey: createPublicKey(key),
    notBefore: new Date(0),
    notAfter: new Date('2099-01-01'),
    extensions,
    sign: (data) => sign('sha256', data, issuer?.key ?? key),
  });
  return { key, pem: formatPem('CERTIFICATE', der) };
}

const [maker, rival, stranger] = await Promise.all(
  ['Maker', 'Rival', 'Maker'].map((name) => certify(`${name} CA`, softwareKey())),
);
const attestationCa = join(scratchFolder(), 'ca.pem');
writeFileSync(attestationCa, maker.pem + rival.pem);

/** `number` is the serial in the certificates. `slots` changes what one slot's certificate says. */
async function attestedCard(number, { ca = maker, slots = {}, ...fields } = {}) {
  const card = softwareCard(fields);
  const f9 = await certify('Attestation', softwareKey(), ca);
  const attestation = { f9: f9.pem };
  for (const [name, own] of Object.entries(card.keys)) {
    const { slot = name, key = own, serial = number, issuer = f9 } = slots[name] ?? {};
    const extensions = [yubico(3, '050403'), yubico(8, '0101')];
    if (serial) extensions.push(yubico(7, `0202${serial.toString(16).padStart(4, '0')}`));
    attestation[name] = (await certify(`YubiKey PIV Attestation ${slot}`, key, issuer, extensions)).pem;
  }
  return { ...card, body: { ...card.body, attestation } };
}

const create = (server, card) => server.request('POST', '/pivtokens', { as: card.signer, body: card.body });
const refused = (text) => ({
  status: 409,
  body: { code: 'InvalidArgument', message: expect.stringContaining(text) },
});
const withAttestation = (card, changes) => ({
  ...card,
  body: { ...card.body, attestation: { ...card.body.attestation, ...changes } },
});

onEachEngine('attestation', (engine) => {
  let optional;
  let required;
  let preloading;
  let unchecked;
  beforeAll(async () => {
    unchecked = await startReadyServer({ engine });
    const start = (settings) =>
      startTestServer({ folder: unchecked.folder, settings: { attestationCa, ...settings } });
    optional = await start({});
    required = await start({ requireAttestation: true });
    preloading = await start({ requireAttestation: true, requireTokenPreload: true });
  });

  it('keeps a policy with an attested serial, and not with a claimed one', async () => {
    const release = releaseOf(optional);
    const card = await release.cardUnder('approval', await attestedCard(4242));
    await optional.ok('DELETE', card.path, { as: card.signer });
    const claimed = await optional.register(softwareCard({ serial: '4242' }));
    const reset = await optional.register(await attestedCard(4242));
    expect([await release.policyOf(claimed), await release.policyOf(reset)]).toEqual(['auto', 'approval']);
  });

  const addRange = (range) =>
    preloading.asOperator('POST', '/pivtoken-serials', { ca_dn: 'cn=maker ca', ...range });

  it('takes the serial from the certificates, and keeps them', async () => {
    const card = await attestedCard(1001);
    expect(await create(required, card)).toMatchObject({
      status: 201,
      body: { serial: '1001', attested: true },
    });
    const { attestation } = await required.ok('GET', `${card.path}/pin`, { as: card.signer });
    expect(attestation).toEqual(card.body.attestation);
    expect(await create(optional, await attestedCard(1002, { serial: 1003 }))).toMatchObject(
      refused('which is 1002'),
    );
  });

  it.each([
    ['no attestation', () => softwareCard(), 'lacks the certificate of slot 9a, 9d, 9e, f9'],
    ['no F9', async () => withAttestation(await attestedCard(1010), { f9: undefined }), 'of slot f9'],
    ['no 9d', async () => withAttestation(await attestedCard(1011), { '9d': undefined }), 'of slot 9d'],
    ['an unknown CA of the same name', () => attestedCard(1012, { ca: stranger }), 'no trusted authority'],
    [
      'a slot that another signed',
      () => attestedCard(1013, { slots: { '9e': { issuer: stranger } } }),
      'attestation.9e',
    ],
  ])('refuses a card with %s only where attestation is required', async (_, make, text) => {
    const card = await make();
    expect(await create(required, card)).toMatchObject(refused(text));
    expect(await create(optional, card)).toMatchObject({ status: 201, body: { attested: false } });
    // Policy is for new cards only.
    expect((await create(preloading, card)).status).toBe(200);
  });

  it('refuses certificates that disagree with the card', async () => {
    const otherKey = await attestedCard(1020, { slots: { '9d': { key: softwareKey() } } });
    for (const server of [unchecked, optional])
      expect(await create(server, otherKey)).toMatchObject(refused('pubkeys.9d'));
    const otherSlot = await attestedCard(1021, { slots: { '9e': { slot: '9c' } } });
    expect(await create(optional, otherSlot)).toMatchObject(refused('a key in slot 9c'));
    const otherSerial = await attestedCard(1022, { slots: { '9d': { serial: 1023 } } });
    expect(await create(optional, otherSerial)).toMatchObject(refused('different cards'));
    const unreadable = withAttestation(await attestedCard(1024), { '9a': 'x' });
    expect(await create(optional, unreadable)).toMatchObject(refused('not a PEM certificate'));
    expect((await create(unchecked, unreadable)).body).toMatchObject({ attested: false });
  });

  it('lets no claim block a genuine serial, which is itself registered once', async () => {
    await optional.register(softwareCard({ serial: 1030 }));
    const first = await optional.register(await attestedCard(1030));
    const afterReset = await attestedCard(1030);
    expect(await create(optional, afterReset)).toMatchObject(refused(`registered as ${first.guid}`));
    expect((await create(optional, await attestedCard(1030, { ca: rival }))).status).toBe(201);
    const replace = ({ body }) =>
      required.request('POST', `${first.path}/replace`, { as: tokenSigner(first.token), body });
    expect(await replace(softwareCard())).toMatchObject(refused('requires attestation'));
    expect((await replace(afterReset)).status).toBe(201);
  });

  it('admits only preloaded serials of the right CA, and a denial wins', async () => {
    const added = await addRange({ start: 2000, end: 2010, comment: 'first order' });
    expect(added).toMatchObject({ status: 201, body: { serial_range: '[2000, 2010]', allow: true } });
    expect(await addRange({ start: 2000, end: 2010, ca_dn: 'CN = Maker CA' })).toMatchObject({
      status: 200,
      body: added.body,
    });
    const denial = (await addRange({ start: 2005, allow: false })).body;
    expect(await addRange({ start: 2, end: 1 })).toMatchObject(refused('end must not be below start'));
    expect((await preloading.asOperator('GET', '/pivtoken-serials')).body).toEqual([added.body, denial]);
    for (const serial of [2000, 2010])
      expect((await create(preloading, await attestedCard(serial))).status).toBe(201);
    for (const card of [attestedCard(1999), attestedCard(2011), attestedCard(2001, { ca: rival })])
      expect(await create(preloading, await card)).toMatchObject(refused('has not been preloaded'));
    expect(await create(preloading, await attestedCard(undefined, { serial: 2002 }))).toMatchObject(
      refused('has none'),
    );
    const denied = await attestedCard(2005);
    for (const server of [preloading, optional])
      expect(await create(server, denied)).toMatchObject(refused('denied range'));
    const remove = async () =>
      (await preloading.asOperator('DELETE', `/pivtoken-serials/${denial.uuid}`)).status;
    expect([await remove(), await remove()]).toEqual([204, 404]);
    expect((await create(preloading, denied)).status).toBe(201);
  });
});

describe('a stranger', () => {
  it('has nothing long stored that is no certificate', async () => {
    const server = await startReadyServer();
    const card = withAttestation(await attestedCard(1), { '9a': 'x'.repeat(8192), '9d': 'placeholder' });
    await server.register(card);
    const { attestation } = await server.ok('GET', `${card.path}/pin`, { as: card.signer });
    expect(attestation).toEqual({ ...card.body.attestation, '9a': undefined });
  });

  it('registers only so many new cards in an hour from one address', async () => {
    const settings = { registrationsPerHour: 2, trustedProxies: '127.0.0.1' };
    const server = await startReadyServer({ settings });
    const from = (address, { body, signer }, as = signer, path = '/pivtokens') =>
      server.request('POST', path, { as, body, headers: { 'x-forwarded-for': address } });
    const status = async (...args) => (await from(...args)).status;
    const [card, address] = [softwareCard(), '192.0.2.1'];
    const [token] = (await from(address, card)).body.recovery_tokens;
    expect([await status(address, card), await status(address, softwareCard())]).toEqual([200, 201]);
    expect(await from(address, softwareCard())).toMatchObject({
      status: 429,
      body: { reason: 'TooManyRegistrations' },
    });
    expect(await status(address, softwareCard(), tokenSigner(token), `${card.path}/replace`)).toBe(429);
    expect(await status(address, card)).toBe(200);
    expect(await status(address, softwareCard(), server.operator)).toBe(201);
    for (const other of ['192.0.2.2', '::1', '::1', '::1'])
      expect(await status(other, softwareCard())).toBe(201);
    server.clock.advance(3_600_000);
    expect(await status(address, softwareCard())).toBe(201);
  });
});

describe('attestation settings', () => {
  it.each([
    [{ requireAttestation: true }, 'needs KBMAPI_ATTESTATION_CA'],
    [{ attestationCa, requireTokenPreload: true }, 'needs KBMAPI_REQUIRE_ATTESTATION'],
    [{ attestationCa: `${attestationCa}.missing` }, 'no such file'],
  ])('stop the server from starting when they cannot work: %#', async (settings, text) => {
    await expect(startTestServer({ folder: await serverFolder(), settings })).rejects.toThrow(text);
  });
});
