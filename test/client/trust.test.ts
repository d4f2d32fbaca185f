import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { afterAll, describe, expect, it } from 'vitest';
import { KbmapiClient } from '../../src/client/client.js';
import { x509 } from '../../src/common/crypto/certificate-builder.js';
import { succeed } from '../support/processes.js';
import { authority, certificate, DAY, serverCertificate } from './certificates.js';
import { CARD, countingSigner, failureOf, GUID, PIN, skewedClock } from './samples.js';

const HOUR = 3_600_000;
const cleanUps = [];
afterAll(() => cleanUps.forEach((cleanUp) => cleanUp()));

async function listen(server, scheme) {
  server.on('connection', (socket) => cleanUps.push(() => socket.destroy()));
  cleanUps.push(() => server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `${scheme}://127.0.0.1:${server.address().port}`;
}

/** Releases the PIN to any request dated within five minutes of its own time, which is `ahead` of the true one. */
async function serve(identity, { ahead = 0, datesPings = true } = {}) {
  const served = { connections: 0, bytes: 0, dates: [], url: '' };
  const server = identity
    ? https.createServer({
        key: identity.key.export({ type: 'pkcs8', format: 'pem' }),
        cert: identity.chain || identity.pem,
      })
    : http.createServer();
  server.on('connection', () => served.connections++);
  server.on('secureConnection', (socket) => socket.on('data', (chunk) => (served.bytes += chunk.length)));
  server.on('request', ({ url, headers }, response) => {
    const now = Date.now() + ahead;
    response.sendDate = false;
    if (url !== '/ping' || datesPings) response.setHeader('date', new Date(now).toUTCString());
    if (url === '/ping') return response.end('{}');
    served.dates.push(Date.parse(headers.date));
    if (Math.abs(served.dates.at(-1) - now) < 300_000)
      return response.end(JSON.stringify({ ...CARD, pin: PIN }));
    response.writeHead(401).end(JSON.stringify({ code: 'InvalidCredentials', message: 'stale' }));
  });
  served.url = await listen(server, identity ? 'https' : 'http');
  return served;
}

const clientOf = (urls, root, options = {}) =>
  new KbmapiClient({
    urls,
    ca: root?.pem,
    signer: countingSigner(),
    clock: skewedClock(),
    connectTimeout: 60_000,
    ...options,
  });

// OpenSSL reads the real clock, so a certificate from tomorrow is how a node at 1970 sees any operator's own.
describe.each([
  ['is valid now', -1],
  ['is not valid yet', 1],
])('a chain that %s', async (_, from) => {
  const root = await authority({ from, pathLength: 1 });
  const leafOf = (issuer, fields = {}) => serverCertificate({ issuer, from, ...fields });
  const under = (issuer, fields = {}) => authority({ issuer, from, ...fields });
  const clientsOnly = new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth]);
  const signsNoCertificates = new x509.KeyUsagesExtension(x509.KeyUsageFlags.cRLSign, true);
  const unknownCritical = new x509.Extension('1.2.3.4', true, Buffer.of(5, 0));
  const only10slash8 = new x509.Extension(
    '2.5.29.30',
    false,
    Buffer.from('300ea00c300a87080a000000ff000000', 'hex'),
  );

  it.each([
    ['straight from the CA', () => leafOf(root)],
    ['through an intermediate', async () => leafOf(await under(root))],
  ])('is accepted %s', async (_, make) => {
    const server = await serve(await make());
    expect((await clientOf([server.url], root).getPin(GUID)).pin).toBe(PIN);
    expect(server.bytes).toBeGreaterThan(0);
  });

  it('is accepted when the certificate itself is the one trusted', async () => {
    const leaf = await leafOf(undefined);
    expect((await clientOf([(await serve(leaf)).url], leaf).getPin(GUID)).pin).toBe(PIN);
  });

  it.each([
    ['another CA', async () => leafOf(await under(undefined))],
    ["a CA with our CA's name", async () => leafOf(await under(undefined, { name: root.name }))],
    ['a forged signature', async () => leafOf(root, { signWith: (await authority()).key })],
    ['no CA', () => leafOf(undefined)],
    [
      'its own root sent along',
      async () => leafOf(await under(undefined).then((own) => ({ ...own, chain: own.pem }))),
    ],
    ['another name', () => leafOf(root, { address: '192.0.2.1' })],
    ['an issuer that is not a CA', async () => leafOf(await certificate({ issuer: root, from }))],
    [
      'an issuer that may not sign certificates',
      async () => leafOf(await under(root, { extensions: [signsNoCertificates] })),
    ],
    ['too many intermediates', async () => leafOf(await under(await under(root)))],
    ['an expired intermediate', async () => leafOf(await under(root, { from: -9, to: -2 }))],
    ['an expired certificate', () => leafOf(root, { from: -9, to: -2 })],
    ['a certificate for clients', () => leafOf(root, { extensions: [clientsOnly] })],
    ['a key that is not for TLS', () => leafOf(root, { extensions: [signsNoCertificates] })],
    ['an intermediate for clients', async () => leafOf(await under(root, { extensions: [clientsOnly] }))],
    ['an unknown critical extension', () => leafOf(root, { extensions: [unknownCritical] })],
    ['a name outside the constraints', async () => leafOf(await under(root, { extensions: [only10slash8] }))],
  ])('is refused with %s, before a byte is sent or signed', async (fault, make) => {
    const [server, signer] = [await serve(await make()), countingSigner()];
    const error = await failureOf(clientOf([server.url], root, { signer }).getPin(GUID));
    expect(error).toMatchObject({
      code: 'UntrustedServer',
      message: expect.stringContaining(`${server.url}: its certificate `),
      hint: expect.stringContaining(fault.includes('expired') ? 'renew the certificate' : '--ca'),
    });
    expect([server.bytes, signer.uses]).toEqual([0, 0]);
  });

  it('is refused when no CA is given', async () => {
    const error = await failureOf(clientOf([(await serve(await leafOf(root))).url]).getPin(GUID));
    expect(error.message).toContain('not issued by a trusted CA');
  });
});

describe('a wrong clock', async () => {
  const root = await authority();
  const leaf = await serverCertificate({ issuer: root });
  const SKEWS = [
    ['at 1970', -Date.now()],
    ['an hour fast', HOUR],
  ];

  it.each(SKEWS)('%s costs no extra signature', async (_, offset) => {
    const server = await serve(leaf);
    await clientOf([server.url], root, { clock: skewedClock(offset) }).getPin(GUID);
    expect(server.dates).toHaveLength(1);
  });

  it.each(SKEWS)('%s is corrected from a 401', async (_, offset) => {
    const server = await serve(leaf, { datesPings: false });
    await clientOf([server.url], root, { clock: skewedClock(offset) }).getPin(GUID);
    expect(server.dates).toHaveLength(2);
  });

  it('is corrected by a server whose certificate is from the future, and again once it has been set', async () => {
    const server = await serve(await serverCertificate({ issuer: root, from: 1 }), { ahead: 2 * DAY });
    const clock = skewedClock();
    const client = clientOf([server.url], root, { clock });
    await client.getPin(GUID);
    clock.offset = 2 * DAY;
    await client.getPin(GUID);
    expect(server.dates).toHaveLength(2);
  });

  it.each([
    ['over http', undefined],
    ['beyond the expiry of the certificate', leaf],
  ])('is never corrected %s', async (_, identity) => {
    const server = await serve(identity, { ahead: 40 * DAY });
    const error = await failureOf(clientOf([server.url], root).getPin(GUID));
    expect(error).toMatchObject({ status: 401, hint: expect.stringMatching(/clock is 345\d{4} s behind/) });
    expect(server.dates).toHaveLength(1);
    expect(server.dates[0]).toBeLessThanOrEqual(Date.now());
  });
});

describe('real sockets', async () => {
  const root = await authority();
  const leaf = await serverCertificate({ issuer: root });

  it('carry one request after another', async () => {
    const server = await serve(leaf);
    const client = clientOf([server.url], root);
    for (let count = 0; count < 20; count++) await client.getPin(GUID);
    expect(server.connections).toBe(1);
  });

  it('fail over from an untrusted server', async () => {
    const urls = [(await serve(await serverCertificate({}))).url, (await serve(leaf)).url];
    expect((await clientOf(urls, root).getPin(GUID)).pin).toBe(PIN);
  });

  it('say what is wrong with each server', async () => {
    const hangsUp = await listen(
      net.createServer((socket) => socket.resume().end()),
      'https',
    );
    const plain = (await serve()).url.replace('http', 'https');
    const { message } = await failureOf(clientOf([hangsUp, plain], root).getPin(GUID));
    expect(message).toContain(`${hangsUp}: the connection was closed; ${plain}: it does not speak TLS`);
  });

  it('keep no process alive, even in the middle of a handshake', async () => {
    const mute = await listen(net.createServer(), 'https');
    const options = { urls: [mute, (await serve(leaf)).url], ca: root.pem, connectTimeout: 2000, retries: 9 };
    const script = `
      const { KbmapiClient } = await import('${new URL('../../dist/client/client.js', import.meta.url)}');
      const { hmacSigner } = await import('${new URL('../../dist/protocol/signature.js', import.meta.url)}');
      const signer = hmacSigner('k', Buffer.alloc(16));
      console.log((await new KbmapiClient(${JSON.stringify(options)}).getPin('${GUID}', { signer })).pin);
      setTimeout(() => process.exit(9), 4000).unref();`;
    expect((await succeed(process.execPath, ['--input-type=module', '-e', script])).stdout).toBe(`${PIN}\n`);
  });
});
