import { createHash } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { beforeAll, describe, expect, it } from 'vitest';
import { SERVER } from '../../../src/server/domain/callers/caller.js';
import { ROUTES } from '../../../src/server/http/routes.js';
import { signDateOnly } from '../../support/api.js';
import { until } from '../../support/processes.js';
import { startReadyServer, startTestServer } from '../../support/server.js';

let server;
let card;
beforeAll(async () => {
  server = await startReadyServer({ settings: { listen: 'https://127.0.0.1:0,http://127.0.0.1:0' } });
  card = await server.register();
});

/** All that the server sends before it hangs up. */
async function rawExchange(url, text) {
  const socket = net.connect(Number(new URL(url).port), '127.0.0.1');
  const chunks = [];
  socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
  socket.write(text);
  await new Promise((resolve) => socket.on('close', resolve));
  return Buffer.concat(chunks).toString();
}

/** Keeps every write waiting until the function that it returns is called. */
async function holdWrites({ services }) {
  return new Promise((held) => {
    void services.ledger.change(SERVER, () => new Promise((release) => held(release)));
  });
}

describe('replies', () => {
  it.each([
    [200, undefined, 'GET', '/pivtokens/'],
    [404, 'ResourceNotFound', 'GET', '/nowhere'],
    [404, 'ResourceNotFound', 'GET', '/pivtokens/not-a-guid'],
    [400, 'BadRequest', 'GET', '/pivtokens/%zz'],
    [401, 'InvalidCredentials', 'GET', '/audit', { headers: { authorization: 'Signature AAAA' } }],
    [405, 'BadRequest', 'PATCH', '/pivtokens'],
    [400, 'InvalidVersion', 'GET', '/ping', { headers: { 'accept-version': '~2' } }],
    [406, 'InvalidHeader', 'GET', '/ping', { headers: { accept: 'text/xml' } }],
    [400, 'BadRequest', 'POST', '/pivtokens', { body: '{"pin": "8642' }],
    [400, 'BadRequest', 'POST', '/pivtokens', { body: `${'['.repeat(100_000)}${']'.repeat(100_000)}` }],
    [400, 'InvalidHeader', 'POST', '/pivtokens', { body: {}, headers: { 'content-md5': 'AAAA' } }],
    [409, 'InvalidArgument', 'POST', '/pivtokens', { body: '{"__proto__": {"pin": "8642"}}' }],
    [413, 'BadRequest', 'POST', '/pivtokens', { headers: { 'content-length': 262_145 }, body: '{}' }],
    [431, 'InvalidHeader', 'GET', '/ping', { headers: { padding: 'x'.repeat(16_384) } }],
  ])("with %i %s to %s %s have the specification's headers", async (status, code, method, path, options) => {
    const reply = await server.request(method, path, options);
    expect([reply.status, reply.body.code]).toEqual([status, code]);
    expect(reply.headers).toMatchObject({
      date: expect.stringMatching(/ GMT$/),
      'api-version': '1.0',
      'request-id': expect.stringMatching(/^[0-9a-f-]{36}$/),
      'content-type': 'application/json',
      'content-length': String(Buffer.byteLength(reply.text)),
      'content-md5': createHash('md5').update(reply.text).digest('base64'),
    });
    expect(reply.text).not.toContain('8642');
  });

  it('negotiate the version', async () => {
    const status = async (range) =>
      (await server.request('GET', '/ping', { headers: { 'accept-version': range } })).status;
    for (const range of ['1', '1.0', '1.0.0', '~1', '~1.0', '^1.0.0', '1.x', '*', '>=1', '~2 || ~1'])
      expect(await status(range)).toBe(200);
    for (const range of ['2', '1.1', '0.9', '10', 'latest']) expect(await status(range)).toBe(400);
  });

  it('name the allowed methods, of which HEAD is one only where nothing is released', async () => {
    expect((await server.request('PATCH', card.path)).headers.allow).toBe('POST, PUT, GET, HEAD, DELETE');
    expect(await server.request('HEAD', card.path)).toMatchObject({ status: 200, text: '' });
    expect((await server.request('HEAD', `${card.path}/pin`, { as: card.signer })).status).toBe(405);
  });

  it('name a missing parameter, and refuse a template that is none', async () => {
    const add = async (body) => (await server.asOperator('POST', '/recovery_configs', body)).body;
    expect(await add({})).toMatchObject({ code: 'MissingParameter', message: 'template is required' });
    expect(await add({ template: 'AAAA' })).toMatchObject({ code: 'InvalidArgument' });
  });

  it('come also to what is not HTTP', async () => {
    expect(await rawExchange(server.urls[1], 'nonsense\r\n\r\n')).toMatch(
      /^HTTP\/1.1 400 [^]*Api-Version[^]*"BadRequest"/,
    );
  });
});

describe('operation', () => {
  it('describes every route in its OpenAPI document', async () => {
    const { paths } = await server.ok('GET', '/openapi.json');
    const operations = Object.values(paths).flatMap(Object.values);
    expect(new Set(operations.map(({ operationId }) => operationId)).size).toBe(
      ROUTES.flatMap((route) => route.paths).length,
    );
    const { requestBody, security } = paths['/pivtokens/{guid}/replace'].post;
    expect(requestBody.content['application/json'].schema.required).toEqual([
      'guid',
      'cn_uuid',
      'pin',
      'pubkeys',
    ]);
    expect(security).toEqual([{ token: [] }]);
    expect(paths['/pivtokens'].get.parameters.map(({ name }) => name)).toContain('cn_uuid');
  });

  it('counts requests and cards for Prometheus', async () => {
    await server.ok('GET', `${card.path}/pin`, { as: card.signer });
    const { text, headers } = await server.request('GET', '/metrics', { headers: { accept: 'text/plain' } });
    expect(headers['content-type']).toContain('version=0.0.4');
    expect(text).toContain('kbmapi_requests_total{route="GetTokenPin",status="200"} 1\n');
    expect(text).toContain('kbmapi_cards 1\n');
  });

  it('is healthy but not ready without its database, and does not say where that is', async () => {
    const own = await startTestServer({ folder: server.folder });
    expect((await own.request('GET', '/ready')).status).toBe(200);
    await own.services.store.close();
    const replies = await Promise.all(
      ['/health', '/metrics', '/ready', '/pivtokens'].map((path) => own.request('GET', path)),
    );
    expect(replies.map(({ status }) => status)).toEqual([200, 200, 503, 500]);
    expect(replies[3].body).toEqual({
      code: 'InternalError',
      message: expect.stringContaining('Request-Id'),
    });
    expect(own.logs.filter((line) => line.includes(replies[3].headers['request-id'])).join()).toContain(
      'not open',
    );
  });

  it('hangs up on a client that is slow or silent, but not on one that it keeps waiting', async () => {
    const listen = 'http://127.0.0.1:0,https://127.0.0.1:0';
    const own = await startTestServer({ folder: server.folder, settings: { listen, requestTimeout: 5 } });
    const release = await holdWrites(own);
    const waiting = own.request('GET', `${card.path}/pin`, { as: card.signer });
    const slowBody = 'POST /pivtokens HTTP/1.1\r\nHost: x\r\nContent-Length: 10\r\n\r\n{';
    const [cutOff] = await Promise.all([
      rawExchange(own.urls[0], slowBody),
      rawExchange(own.urls[0], 'GET /ping HTTP/1.1\r\nHo'),
      ...own.urls.map((url) => rawExchange(url, '')),
    ]);
    expect(cutOff).toMatch(/^HTTP\/1.1 408/);
    release();
    expect((await waiting).body.pin).toBe(card.pin);
  });

  it('finishes a request in progress when it stops, and takes no new one', async () => {
    const own = await startTestServer({ folder: server.folder, settings: { listen: 'http://127.0.0.1:0' } });
    const { date, authorization } = await signDateOnly(card.signer, own.clock.now());
    const port = Number(new URL(own.url).port);
    const socket = net.connect(port, '127.0.0.1').setEncoding('utf8');
    let received = '';
    socket.on('data', (text) => (received += text));
    const head = `Host: x\r\nDate: ${date}\r\nAuthorization: ${authorization}\r\nExpect: 100-continue\r\nContent-Length: 2`;
    socket.write(`POST ${card.path} HTTP/1.1\r\n${head}\r\n\r\n`);
    await until(() => received.includes('100 Continue'));
    const stopped = own.stop();
    await expect(once(net.connect(port, '127.0.0.1'), 'connect')).rejects.toThrow('ECONNREFUSED');
    socket.write('{}');
    await Promise.all([once(socket, 'close'), stopped]);
    expect(received).toContain(card.token.token);
  });
});
