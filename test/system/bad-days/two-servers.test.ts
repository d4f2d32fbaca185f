// Two real servers on one PostgreSQL, the second through PgBouncer, meet every fault in a seeded order under load.
import { expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/faketime.js';
import { describeNeeding } from '../../support/needs.js';
import { startCluster, startPgBouncer, startRelay } from '../../support/postgres-faults.js';
import { until } from '../../support/processes.js';
import { seededRandom } from '../../support/random.js';
import { releaseOf } from '../../support/release.js';
import { serverFolder, startServerProcess } from '../../support/server.js';
import { FAULTS } from './faults.js';
import { attempt, startLoad } from './load.js';

const SEED = process.env.KBM_TEST_SEED ?? 20261220;

function picker(name) {
  const random = seededRandom(`${name} ${SEED}`);
  return (count) => random(4).readUInt32BE() % count;
}

async function startSite() {
  const cluster = await startCluster();
  const folder = await serverFolder({ database: cluster.url });
  const [standby, upstreams] = [await startCluster(cluster), [cluster, await startPgBouncer(cluster)]];
  const relays = await Promise.all(upstreams.map(startRelay));
  const serve = (index, { env, under, offset } = {}) =>
    startServerProcess({
      folder,
      under,
      listen: 'http://127.0.0.1:0',
      clock: offset && fakeClock({ offset }),
      env: { KBMAPI_DATABASE: relays[index].url, KBMAPI_MAX_CONNECTIONS: '200', ...env },
    });
  const servers = [await serve(0), await serve(1)];
  await servers[0].addConfiguration();
  const card = await servers[0].register();
  const load = startLoad(servers, card, picker('load'));
  onTestFinished(load.stop);
  const pinFrom = (server, options) =>
    until(
      async () =>
        (await attempt(server, 'GET', `${card.path}/pin`, { as: card.signer, ...options })).status === 200,
      () => `a PIN from:\n${server.process.output().slice(-3000)}`,
    );
  /** As a fault sees it that strikes the server `index`. */
  const facing = (index) => ({
    ...{ cluster, standby, servers, card, load, pinFrom },
    ...{
      victim: servers[index],
      other: servers[1 - index],
      relay: relays[index],
      upstream: upstreams[index],
    },
    async restart({ signal, ...options } = {}) {
      const { code } = await servers[index].stop(signal);
      expect(code).toBe(signal ? null : 0);
      return (servers[index] = await serve(index, options));
    },
  });
  return { cluster, servers, load, pinFrom, facing };
}

describeNeeding(['postgres', 'pgbouncer', 'faketime', 'prlimit'], 'two servers on PostgreSQL', () => {
  it('lose nothing that they acknowledged, and release PINs again after each fault', {
    timeout: 900_000,
  }, async () => {
    const { cluster, servers, load, pinFrom, facing } = await startSite();
    const { cards, locked, releases } = load.acknowledged;
    const pick = picker('faults');
    for (const names = Object.keys(FAULTS); names.length > 0; ) {
      const [[name], index] = [names.splice(pick(names.length), 1), pick(2)];
      try {
        await FAULTS[name](facing(index));
        for (const server of servers) {
          await pinFrom(server);
          await until(async () => (await attempt(server, 'GET', '/ready')).status === 200);
        }
        const before = [cards.length, releases.length];
        await until(
          () => cards.length > before[0] + 5 && releases.length > before[1] + 10,
          'the load to go on',
        );
      } catch (cause) {
        throw new Error(`${name}, at server ${index}, with the seed ${SEED}`, { cause });
      }
    }
    await load.stop();

    expect([load.acknowledged.wrongPins, locked.length > 0]).toEqual([0, true]);
    for (const [index, card] of cards.entries())
      expect((await releaseOf(servers[index % 2]).pin(card)).body.pin).toBe(card.pin);
    for (const [index, card] of locked.entries())
      expect((await releaseOf(servers[index % 2]).pin(card)).body.code).toBe('CardLocked');
    const records = await cluster.query(`select request_id from audit where action = 'pin.release'`);
    const audited = new Set(records.map(({ request_id }) => request_id));
    expect(releases.filter((id) => !audited.has(id))).toEqual([]);
    const [{ count }] = await cluster.query('select sequence::int as count from head');
    for (const server of servers) {
      const verdict = await server.ok('GET', '/audit/verify', { as: server.operator });
      expect([verdict.ok, verdict.records >= count]).toEqual([true, true]);
    }
  });
});
