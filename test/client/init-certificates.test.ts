import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  randomBytes,
  sign,
  X509Certificate,
} from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { KbmapiClient } from '../../src/client/client.js';
import { isInitAuthority, isInitServer } from '../../src/client/init-certificates.js';
import { buildCertificate, x509 } from '../../src/common/crypto/certificate-builder.js';
import { formatPem } from '../../src/common/crypto/pem.js';
import { makeCertificates } from '../../src/server/admin/certificates.js';
import { signingKey } from '../support/signing-keys.js';
import { DAY } from './certificates.js';
import { CARD, countingSigner, failureOf, GUID, PIN, skewedClock } from './samples.js';

const NAMES = ['127.0.0.1', 'kbm.example.test', '*.fleet.example.test'];
const install = (names = NAMES) => makeCertificates(names, Date.now(), randomBytes);
const [ours, theirs] = [await install(), await install()];
const ca = new X509Certificate(ours['ca.pem']);
const recognises = (pem, host = NAMES[0], now = Date.now()) =>
  isInitServer(new X509Certificate(pem), ca, host, now);

/** One of our two certificates again, signed by our CA, with some fields changed. */
async function reissue(name, { edit = (extensions) => extensions, signer = ours, ...fields } = {}) {
  const model = new x509.X509Certificate(ours[name]);
  const der = await buildCertificate({
    subject: model.subjectName.toJSON(),
    issuer: model.issuerName,
    publicKey: new X509Certificate(ours[name]).publicKey,
    notBefore: model.notBefore,
    notAfter: model.notAfter,
    extensions: edit([...model.extensions]),
    sign: (data) => sign('sha256', data, createPrivateKey(signer['ca.key'])),
    ...fields,
  });
  return formatPem('CERTIFICATE', der);
}

const inserting = (at, extension) => ({ edit: (extensions) => extensions.toSpliced(at, 0, extension) });
const replacing = (at, extension) => ({ edit: (extensions) => extensions.with(at, extension) });
const unknown = (critical) => new x509.Extension('1.2.3.4', critical, Buffer.of(5, 0));
const only10slash8 = new x509.Extension(
  '2.5.29.30',
  true,
  Buffer.from('300ea00c300a87080a000000ff000000', 'hex'),
);

async function serve(cert, key = ours['server.key']) {
  const served = { connections: 0, bytes: 0 };
  const server = https.createServer({ cert, key }, (_, response) =>
    response.end(JSON.stringify({ ...CARD, pin: PIN })),
  );
  server.on('connection', () => served.connections++);
  server.on('secureConnection', (socket) => socket.on('data', (chunk) => (served.bytes += chunk.length)));
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(served, { url: `https://127.0.0.1:${server.address().port}` });
}

const clientOf = ({ url }, options = {}) =>
  new KbmapiClient({
    urls: [url],
    ca: ours['ca.pem'],
    signer: countingSigner(),
    connectTimeout: 60_000,
    ...options,
  });

async function expectRefusal(server, options = {}) {
  const signer = countingSigner();
  expect((await failureOf(clientOf(server, { signer, ...options }).getPin(GUID))).code).toBe(
    'UntrustedServer',
  );
  expect([server.bytes, signer.uses]).toEqual([0, 0]);
}

describe('the certificates that init makes', () => {
  it('are recognised, from 1970 until they expire', async () => {
    const expiry = Date.parse(ca.validTo);
    const times = [-1, 0, Date.now(), expiry - 1, expiry];
    expect(times.map((now) => isInitAuthority(ca, now))).toEqual([false, true, true, true, false]);
    expect(times.map((now) => recognises(ours['server.pem'], NAMES[0], now))).toEqual([
      false,
      true,
      true,
      true,
      false,
    ]);
    expect(recognises(await reissue('server.pem'))).toBe(true);
  });

  it.each([0, 8, 40])('are recognised with %i more names', async (length) => {
    const files = await install([...NAMES, ...Array.from({ length }, (_, n) => `host-${n}.example.test`)]);
    const [server, authority] = ['server.pem', 'ca.pem'].map((name) => new X509Certificate(files[name]));
    expect(isInitServer(server, authority, NAMES[1], Date.now())).toBe(true);
  });

  it.each([
    ['KBM.example.test', true],
    ['a.fleet.example.test', true],
    ['a.b.fleet.example.test', false],
    ['example.test', false],
    ['127.0.0.2', false],
    ['KBMAPI server', false],
    ['', false],
  ])('for the host "%s": %s', (host, verdict) => expect(recognises(ours['server.pem'], host)).toBe(verdict));

  it('are not recognised once any byte has changed', () => {
    const { raw } = new X509Certificate(ours['server.pem']);
    let parsed = 0;
    const refused = fc.property(fc.nat(raw.length - 1), fc.integer({ min: 1, max: 255 }), (at, flip) => {
      const changed = Buffer.from(raw);
      changed[at] ^= flip;
      let certificate;
      try {
        certificate = new X509Certificate(changed);
      } catch {
        return true;
      }
      parsed++;
      return certificate.raw.equals(raw) || !isInitServer(certificate, ca, NAMES[0], Date.now());
    });
    fc.assert(refused, { seed: 1, numRuns: 400 });
    expect(parsed).toBeGreaterThan(100);
  });

  it.each([0, -Date.now()])('take one handshake, with a clock that is off by %i ms', async (offset) => {
    const server = await serve(ours['server.pem']);
    const client = clientOf(server, {
      ca: theirs['ca.pem'] + ours['ca.pem'],
      clock: skewedClock(offset + 1000),
    });
    expect([(await client.getPin(GUID)).pin, server.connections]).toEqual([PIN, 1]);
  });
});

describe('any other certificate is for OpenSSL, which', () => {
  const clientsOnly = new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth]);
  const elsewhere = new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: '192.0.2.1' }]);

  it('accepts a sound one', async () => {
    const server = await serve(await reissue('server.pem', inserting(4, unknown(false))));
    expect([(await clientOf(server).getPin(GUID)).pin, server.connections]).toEqual([PIN, 2]);
  });

  it.each([
    ['a forged signature', { signer: theirs }],
    ['another name', replacing(3, elsewhere)],
    ['a second list of names', inserting(4, elsewhere)],
    ['a use by clients only', replacing(2, clientsOnly)],
    [
      'a key that is not for TLS',
      replacing(1, new x509.KeyUsagesExtension(x509.KeyUsageFlags.cRLSign, true)),
    ],
    ['an expiry that has passed', { notAfter: new Date(Date.now() - DAY) }],
    ...[0, 3, 4, 5, 6].map((at) => [
      `an unknown critical extension in place ${at}`,
      inserting(at, unknown(true)),
    ]),
  ])('refuses one with %s', async (_, fields) =>
    expectRefusal(await serve(await reissue('server.pem', fields))),
  );

  it('refuses one whose curve is spelled out', async () => {
    const options = { namedCurve: 'prime256v1', paramEncoding: 'explicit' };
    const { publicKey, privateKey } = generateKeyPairSync('ec', {
      ...options,
      publicKeyEncoding: { type: 'spki', format: 'pem' },
      privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
    });
    await expectRefusal(
      await serve(await reissue('server.pem', { publicKey: createPublicKey(publicKey) }), privateKey),
    );
  });

  it("refuses another installation's", async () =>
    expectRefusal(await serve(theirs['server.pem'] + theirs['ca.pem'], theirs['server.key'])));

  it('refuses a server that sends ours after its own', async () =>
    expectRefusal(await serve(theirs['server.pem'] + ours['server.pem'], theirs['server.key'])));

  it.each([
    ['has expired', { notAfter: new Date(Date.now() - DAY) }],
    ['may not name that host', inserting(2, only10slash8)],
    ['is not a CA', replacing(0, new x509.BasicConstraintsExtension(false, undefined, true))],
  ])('refuses ours when the trusted certificate %s', async (_, fields) =>
    expectRefusal(await serve(ours['server.pem']), { ca: await reissue('ca.pem', fields) }),
  );

  it('is also asked about another kind of key', async () => {
    expect(
      recognises(await reissue('server.pem', { publicKey: createPublicKey(signingKey('ed25519')) })),
    ).toBe(false);
  });
});
