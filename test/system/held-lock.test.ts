// Another program holds the database's write lock, as a change of master key does, while the real server runs.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import pg from 'pg';
import { expect, it } from 'vitest';
import { signRequest } from '../../src/protocol/signature.js';
import { readSettings } from '../../src/server/settings.js';
import { softwareCard } from '../support/api.js';
import { onEachEngine } from '../support/postgres.js';
import { until } from '../support/processes.js';
import { connectTo } from '../support/raw-http.js';
import { releaseOf } from '../support/release.js';
import { startServerProcess } from '../support/server.js';

/** Returns the function that lets go. */
async function holdLock(engine, { dir }) {
  if (engine === 'sqlite') {
    const db = new Sqlite(join(dir, 'kbmapi.db')).exec('begin immediate');
    return () => db.close();
  }
  const client = new pg.Client((await readSettings(dir)).database);
  await client.connect();
  await client.query('begin; select from head for update');
  return () => client.end();
}

async function readyServer(engine) {
  const server = await startServerProcess({ engine, listen: 'http://127.0.0.1:0' });
  await server.addConfiguration();
  return server;
}

onEachEngine('a held write lock', (engine) => {
  it('gets 600 writes refused for their own lateness, and none of them is made afterwards', async () => {
    const server = await readyServer(engine);
    const card = await server.register();
    expect(await server.metric('kbmapi_ready')).toBe(1);
    const letGo = await holdLock(engine, server);
    const writes = Array.from({ length: 600 }, () => softwareCard()).map(({ signer, body }) =>
      server.request('POST', '/pivtokens', { as: signer, body }),
    );
    expect((await server.request('GET', '/ready')).status).toBe(503);
    expect(await server.metric('kbmapi_ready')).toBe(0);
    const answers = (await Promise.all(writes)).map(({ status, body }) => `${status} ${body.message}`);
    expect(new Set(answers)).toEqual(new Set(['503 the server could not write to its database within 30 s']));

    await letGo();
    expect((await releaseOf(server).pin(card)).body.pin).toBe(card.pin);
    expect(await server.ok('GET', '/pivtokens')).toHaveLength(1);
    await server.ok('GET', '/ready');
  });

  it('costs a client that gives up neither its approval nor a false record, but does spend its signature', async () => {
    const server = await readyServer(engine);
    const release = releaseOf(server);
    const [guarded, free] = [await release.cardUnder('approval'), await server.register()];
    const id = await release.ask(guarded);
    await release.decide(id, 'ACCEPTED');

    const letGo = await holdLock(engine, server);
    const abandoned = [];
    for (const { path, signer } of [guarded, free]) {
      const target = `${path}/pin`;
      const headers = await signRequest(signer, {
        method: 'GET',
        target,
        now: Date.now(),
        random: randomBytes,
      });
      const lines = Object.entries({ host: 'x', ...headers }).map((pair) => `${pair.join(': ')}\r\n`);
      const { socket, closed } = await connectTo(server);
      socket.end(`GET ${target} HTTP/1.1\r\n${lines.join('')}\r\n`);
      await closed;
      abandoned.push({ target, headers });
    }
    await letGo();
    await until(() => server.process.output().match(/\/pin","status":499/g)?.length === 2);

    expect(await release.stateOf(id)).toBe('ACCEPTED');
    expect(await server.audit('action=pin.release')).toEqual([]);
    for (const { target, headers } of abandoned)
      expect((await server.request('GET', target, { headers })).body.reason).toBe('Replayed');
    expect((await release.pin(guarded)).body.pin).toBe(guarded.pin);
    expect(await release.stateOf(id)).toBe('FULFILLED');
  });
});
