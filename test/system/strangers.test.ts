// What somebody without a credential can cost the real server. Nothing is timed: the tests see who is served first.
import { beforeAll, describe, expect, it } from 'vitest';
import { softwareCard } from '../support/api.js';
import { describeNeeding } from '../support/needs.js';
import { until } from '../support/processes.js';
import { connectMany } from '../support/raw-http.js';
import { startServerProcess } from '../support/server.js';

const listen = 'http://127.0.0.1:0';
const [STRANGER, OTHER] = ['127.0.0.2', '127.0.0.3'];
const lists = (count) => Array(count).fill('/pivtokens');
const statusesOf = (connections) => connections.flatMap(({ statuses }) => statuses);
const hangUp = (connections) => connections.forEach(({ socket }) => socket.destroy());
const openOf = (connections) => connections.filter(({ socket }) => !socket.destroyed);

let folder;
let card;
const serve = (options) => startServerProcess({ folder, listen, ...options });
const pinFrom = async (server, localAddress) =>
  (await server.request('GET', `${card.path}/pin`, { as: card.signer, localAddress, agent: false })).body.pin;

beforeAll(async () => {
  const server = await startServerProcess({ listen });
  await server.addConfiguration();
  for (let batch = 0; batch < 20; batch++)
    [card] = await Promise.all(Array.from({ length: 50 }, () => server.register()));
  folder = server.folder;
  await server.stop();
});

describe('lists of 1,000 cards', () => {
  it('are answered in order when a few are pipelined, and the connection is dropped when 200 are', async () => {
    const server = await serve();
    const [modest, greedy] = await connectMany(server, 2, STRANGER);
    modest.ask('/pivtokens', '/nowhere', '/ping');
    await until(() => modest.statuses.length === 3);
    expect(modest.statuses).toEqual([200, 404, 200]);

    greedy.ask(...lists(200));
    await greedy.closed;
    expect(greedy.statuses.length).toBeLessThan(2);
    await server.process.waitFor(/"127.0.0.2":1.*dropped connections: they pipelined/);
    expect(await pinFrom(server, STRANGER)).toBe(card.pin);
  });

  it("wait behind a PIN, even their own address's, and behind another address's list", async () => {
    const server = await serve();
    const flood = await connectMany(server, 200, STRANGER);
    for (const connection of flood) connection.ask(...lists(30));
    await until(() => statusesOf(flood).length > 0);
    expect(await pinFrom(server, STRANGER)).toBe(card.pin);
    expect(await server.ok('GET', '/pivtokens', { localAddress: OTHER })).toHaveLength(1000);
    expect(statusesOf(flood).filter((status) => status === 200).length).toBeLessThan(50);
    hangUp(flood);
  });

  it('are refused past the limit for one address, and none is left unanswered', async () => {
    const server = await serve();
    const flood = await connectMany(server, 400, STRANGER);
    for (const connection of flood) connection.ask('/pivtokens');
    await server.process.waitFor(/too many unsigned requests are waiting/);
    await until(() => statusesOf(flood).length === 400);
    expect(new Set(statusesOf(flood))).toEqual(new Set([200, 503]));
    const refused = statusesOf(flood).filter((status) => status === 503).length;
    expect(await server.metric('kbmapi_requests_shed_total')).toBe(refused);
    expect(await server.ok('GET', '/pivtokens', { localAddress: STRANGER })).toHaveLength(1000);
  });
});

it('piles up no replies for an address that reads none of them', async () => {
  const server = await serve({ env: { KBMAPI_REQUEST_TIMEOUT: '10m' } });
  const statusFrom = async (localAddress) =>
    (await server.request('GET', '/pivtokens', { localAddress })).status;
  // The kernel takes the first few replies of each connection.
  const deaf = await connectMany(server, 40, STRANGER);
  for (const { socket, ask } of deaf) {
    socket.pause();
    ask(...lists(30));
  }
  await server.process.waitFor(/too many replies have yet to be read/);
  expect(await statusFrom(OTHER)).toBe(200);
  hangUp(deaf);
  await until(async () => (await statusFrom(STRANGER)) === 200);
});

it('takes no further large body from an address that is slow with many, but does take a registration', async () => {
  const server = await serve();
  const slow = await connectMany(server, 140, STRANGER);
  for (const { socket } of slow)
    socket.write('POST /pivtokens HTTP/1.1\r\nHost: x\r\nContent-Length: 262144\r\n\r\n{');
  await until(() => statusesOf(slow).length === 140 - 128);
  expect(new Set(statusesOf(slow))).toEqual(new Set([503]));
  const { signer: as, body } = softwareCard();
  await server.ok('POST', '/pivtokens', { as, body, localAddress: STRANGER });
  const large = { as, body: { ...body, padding: ' '.repeat(100_000) } };
  expect((await server.request('POST', '/pivtokens', { ...large, localAddress: STRANGER })).status).toBe(503);
  await server.ok('POST', '/pivtokens', { ...large, localAddress: OTHER });
});

describe('connections', () => {
  it('go to one address only up to nine tenths of them, and drops are logged and counted', async () => {
    const server = await serve({ env: { KBMAPI_MAX_CONNECTIONS: '40' } });
    const held = await connectMany(server, 60, STRANGER);
    await until(() => openOf(held).length === 36);
    expect(await pinFrom(server, OTHER)).toBe(card.pin);
    expect(openOf(held)).toEqual(held.slice(24));
    // As after a power cut behind NAT, when the connections that it holds are dead.
    expect(await pinFrom(server, STRANGER)).toBe(card.pin);
    await server.process.waitFor(/"127.0.0.2":1.*dropped connections: .*maxConnectionsPerAddress/);
    expect(await server.metric('kbmapi_connections_dropped_total')).toBe(25);
  });

  it.each([
    ['a trusted proxy', { KBMAPI_TRUSTED_PROXIES: STRANGER }],
    ['a fleet behind NAT', { KBMAPI_MAX_CONNECTIONS_PER_ADDRESS: '1000' }],
  ])('may all go to %s, which gives up its oldest to a newcomer', async (_, env) => {
    const server = await serve({ env: { KBMAPI_MAX_CONNECTIONS: '40', ...env } });
    const held = await connectMany(server, 45, STRANGER);
    await until(() => openOf(held).length === 40);
    expect(await pinFrom(server, OTHER)).toBe(card.pin);
    await held[5].closed;
    expect(openOf(held)).toEqual(held.slice(6));
  });
});

describeNeeding(['prlimit'], 'a low limit on open files', () => {
  it('is warned of, and is never reached by connections', async () => {
    const server = await serve({ under: ['prlimit', '--nofile=256'] });
    await server.process.waitFor(/leaves room for 128 connections, not 30000/);
    const held = [];
    for (const host of [2, 4, 5, 6]) held.push(...(await connectMany(server, 100, `127.0.0.${host}`)));
    await until(() => openOf(held).length === 128);
    expect(await pinFrom(server, OTHER)).toBe(card.pin);
  });
});
