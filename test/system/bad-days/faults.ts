// Each fault strikes `site.victim` or the database, shows that it has struck, and ends.
// What the servers must get over by themselves, such as a silent connection, is left as it is.
import { randomBytes } from 'node:crypto';
import { Agent } from 'node:http';
import { join } from 'node:path';
import pg from 'pg';
import { expect } from 'vitest';
import { signRequest } from '../../../src/protocol/signature.js';
import { YEAR } from '../../support/clocks.js';
import { succeed, until } from '../../support/processes.js';
import { connectMany } from '../../support/raw-http.js';
import { releaseOf } from '../../support/release.js';
import { scratchFolder } from '../../support/scratch.js';
import { startListener } from '../../support/webhook.js';
import { attempt } from './load.js';

const STRANGER = '127.0.0.2';
const isUnready = async (server) => (await attempt(server, 'GET', '/ready')).status === 503;
const hangUp = (connections) => connections.forEach(({ socket }) => socket.destroy());

/** Fetches a PIN, and returns a check that the same request is then refused by every server. */
async function spendSignature({ victim, card, servers }) {
  const target = `${card.path}/pin`;
  const request = { method: 'GET', target, now: Date.now(), random: randomBytes };
  const headers = await signRequest(card.signer, request);
  await victim.ok('GET', target, { headers });
  return async () => {
    for (const server of servers)
      expect((await server.request('GET', target, { headers })).body.reason).toBe('Replayed');
  };
}

export const FAULTS = {
  async 'a flood of unsigned lists'({ victim, pinFrom }) {
    const flood = await connectMany(victim, 50, STRANGER);
    flood.forEach(({ ask }, index) => ask(...Array(index === 0 ? 200 : 30).fill('/pivtokens')));
    await flood[0].closed;
    await pinFrom(victim);
    hangUp(flood);
  },

  async 'one address opening every connection'({ victim, pinFrom }) {
    const held = await connectMany(victim, 250, STRANGER);
    await victim.process.waitFor(/dropped connections: their address/);
    await pinFrom(victim, { agent: false });
    hangUp(held);
  },

  'the writer going silent with the lock': ({ relay }) => relay.silenceAt('insert into "audit"'),

  // PostgreSQL's own timeouts do not run while it waits for the rest of a message.
  'the writer going silent within a message': ({ relay }) =>
    relay.silenceAt('insert into "audit"', (length) => length - 40),

  'the reply to a commit going missing': ({ relay }) => relay.silenceAt('*/ commit', (length) => length),

  'every connection going silent': ({ relay }) => relay.silenceAll(),

  async 'PostgreSQL being frozen'({ cluster, servers }) {
    const before = servers.map((server) => server.process.output().length);
    cluster.freeze();
    for (const [index, server] of servers.entries()) {
      await until(() => isUnready(server));
      await until(() => server.process.output().includes('does not answer', before[index]));
    }
    cluster.thaw();
  },

  async 'the address leading to a standby'({ victim, relay, standby, upstream }) {
    relay.pointAt(standby);
    relay.cutAll();
    await victim.process.waitFor(/it is a standby/);
    expect(await isUnready(victim)).toBe(true);
    relay.pointAt(upstream);
  },

  async 'a held lock, with a client that gives up'({ victim, cluster }) {
    const release = releaseOf(victim);
    const card = await release.cardUnder('approval');
    await release.decide(await release.ask(card), 'ACCEPTED');
    const holder = new pg.Client(cluster.url);
    await holder.connect();
    await holder.query('begin; select from head for update');
    const patience = new AbortController();
    const asked = victim.request('GET', `${card.path}/pin`, { as: card.signer, signal: patience.signal });
    await until(() => isUnready(victim));
    patience.abort();
    await expect(asked).rejects.toThrow();
    await victim.ok('GET', '/ping');
    await holder.end();
    await victim.process.waitFor(new RegExp(`${card.guid}/pin","status":499`));
    expect((await release.pin(card)).body.pin).toBe(card.pin);
  },

  async 'a full disk under the log'({ restart, pinFrom }) {
    const server = await restart({ under: ['sh', '-c', 'exec "$@" 2>/dev/full', 'sh'] });
    await until(async () => (await server.metric('kbmapi_log_lines_dropped_total')) > 50);
    await pinFrom(server);
    await restart();
  },

  async 'no descriptors before the first webhook'({ restart }) {
    const { settings, deliveries } = await startListener(204);
    const env = {
      KBMAPI_WEBHOOK_URL: settings.webhookUrl,
      KBMAPI_WEBHOOK_SECRET_FILE: settings.webhookSecretFile,
    };
    const server = await restart({ env });
    const card = await releaseOf(server).cardUnder('approval');
    const agent = new Agent({ keepAlive: true });
    await server.ok('GET', '/ready', { agent });
    const limit = (soft) =>
      succeed('prlimit', ['--pid', String(server.process.child.pid), `--nofile=${soft}:`]);
    await limit(3);
    await server.request('GET', `${card.path}/pin`, { as: card.signer, agent });
    await server.process.waitFor(/the webhook failed/);
    await limit(1024);
    await until(() => deliveries.some(({ body }) => body.includes(card.guid)));
    agent.destroy();
    await restart();
  },

  async 'a start with the clock a year ahead'(site) {
    const expectNoReplay = await spendSignature(site);
    const server = await site.restart({ offset: YEAR });
    await site.pinFrom(server);
    expect(await server.metric('kbmapi_pruning_held')).toBe(1);
    await site.restart();
    await expectNoReplay();
  },

  'a restore under running servers': (site) =>
    site.load.unnoted(async () => {
      const backup = join(scratchFolder(), 'backup');
      await succeed('kbmapi', ['backup', '--dir', site.victim.dir, backup]);
      const expectNoReplay = await spendSignature(site);
      await succeed('kbmapi', ['restore', '--dir', site.victim.dir, '--yes', backup]);
      await expectNoReplay();
    }),

  async 'a server being frozen'({ victim, other, pinFrom }) {
    victim.process.child.kill('SIGSTOP');
    await pinFrom(other);
    victim.process.child.kill('SIGCONT');
  },

  'a server being killed': ({ restart }) => restart({ signal: 'SIGKILL' }),

  'a SIGHUP': ({ victim }) => victim.process.child.kill('SIGHUP'),
};
