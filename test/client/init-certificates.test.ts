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
import { createSecureContext } from 'node:tls';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { KbmapiClient } from '../../src/client/client.js';
import { VerifiedAgent } from '../../src/client/verified-agent.js';
import { buildCertificate, x509 } from '../../src/common/crypto/certificate-builder.js';
import { formatPem } from '../../src/common/crypto/pem.js';
import { makeCertificates } from '../../src/server/admin/certificates.js';
import { DAY } from './certificates.js';
import { CARD, countingSigner, failureOf, GUID, PIN, skewedClock } from './samples.js';

const NAMES = ['127.0.0.1', 'kbm.example.test', '*.fleet.example.test'];
const install = (names = NAMES) => makeCertificates(names, Date.now(), randomBytes);
const [ours, theirs] = [await install(), await install()];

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

/** Whether the server is accepted under the name `host`. */
function isAcceptedAs(host, { url }) {
  const agent = new VerifiedAgent({}, [new X509Certificate(ours['ca.pem'])], skewedClock());
  const lookup = (_name, _options, done) => done(null, [{ address: '127.0.0.1', family: 4 }]);
  return new Promise((resolve, reject) =>
    agent.createConnection(
      { host, port: new URL(url).port, lookup, autoSelectFamily: true },
      (error, socket) => {
        socket?.destroy();
        if (error && error.kind !== 'UntrustedServer') reject(error);
        else resolve(!error);
      },
    ),
  );
}

function canBeServed(cert) {
  try {
    return Boolean(createSecureContext({ cert, key: ours['server.key'] }));
  } catch {
    return false;
  }
}

describe('the certificates that init makes', () => {
  it('are valid from 1970', () => {
    for (const name of ['ca.pem', 'server.pem'])
      expect(Date.parse(new X509Certificate(ours[name]).validFrom)).toBe(0);
  });

  it.each([0, 8, 40])('are accepted with %i more names', async (length) => {
    const files = await install([...NAMES, ...Array.from({ length }, (_, n) => `host-${n}.example.test`)]);
    const server = await serve(files['server.pem'], files['server.key']);
    expect((await clientOf(server, { ca: files['ca.pem'] }).getPin(GUID)).pin).toBe(PIN);
  });

  it.each([
    ['KBM.example.test', true],
    ['a.fleet.example.test', true],
    ['a.b.fleet.example.test', false],
    ['example.test', false],
    ['KBMAPI server', false],
  ])('are accepted for the host "%s": %s', async (host, verdict) =>
    expect(await isAcceptedAs(host, await serve(ours['server.pem']))).toBe(verdict),
  );

  it('are refused at another address', async () => {
    const files = await install(['127.0.0.2']);
    await expectRefusal(await serve(files['server.pem'], files['server.key']), { ca: files['ca.pem'] });
  });

  it('are refused once any byte has changed', async () => {
    const { raw } = new X509Certificate(ours['server.pem']);
    const changes = fc.tuple(fc.nat(raw.length - 1), fc.integer({ min: 1, max: 255 }));
    const tampered = fc
      .sample(changes, { seed: 1, numRuns: 400 })
      .map(([at, flip]) => formatPem('CERTIFICATE', Buffer.from(raw.with(at, raw[at] ^ flip))))
      .filter((pem) => canBeServed(pem) && !new X509Certificate(pem).raw.equals(raw));
    expect(tampered.length).toBeGreaterThan(100);
    for (const pem of tampered) await expectRefusal(await serve(pem));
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

describe('with a certificate that differs from those, the client', () => {
  const clientsOnly = new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth]);
  const elsewhere = new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: '192.0.2.1' }]);

  it('accepts a sound one', async () => {
    const server = await serve(await reissue('server.pem', inserting(4, unknown(false))));
    expect([(await clientOf(server).getPin(GUID)).pin, server.connections]).toEqual([PIN, 1]);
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
});

it('makes certificates that are valid today even while the clock reads 1970', async () => {
  const files = await makeCertificates(NAMES, 0, randomBytes);
  for (const name of ['ca.pem', 'server.pem'])
    expect(Date.parse(new X509Certificate(files[name]).validTo)).toBeGreaterThan(Date.now());
});
