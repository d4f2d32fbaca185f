// A PostgreSQL of a test's own, which it may freeze, and the things that stand between a server and its database.
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { afterFile } from './cleanup.js';
import { ROOT } from './needs.js';
import { queryPostgres } from './postgres.js';
import { start, succeed, until } from './processes.js';
import { scratchFolder } from './scratch.js';

const SCRIPT = join(ROOT, 'scripts/lib/postgres');
const socketIn = (folder) => join(folder, '.s.PGSQL.5432');
const urlOf = (folder) => `postgres://kbm@localhost:5432/postgres?host=${folder}`;

/** With `primary`, a standby of that cluster. */
export async function startCluster(primary = undefined) {
  const { stdout } = await succeed(SCRIPT, ['start', ...(primary ? [primary.folder] : [])]);
  const [, folder] = /KBM_TEST_POSTGRES_DIR='(.*)'/.exec(stdout);
  const postmaster = Number.parseInt(readFileSync(join(folder, 'data/postmaster.pid'), 'utf8'));
  const children = () =>
    readFileSync(`/proc/${postmaster}/task/${postmaster}/children`, 'utf8').split(' ').filter(Boolean);
  let frozen = [];
  function thaw() {
    for (const pid of frozen.splice(0)) process.kill(pid, 'SIGCONT');
  }
  afterFile(async () => {
    thaw();
    await succeed(SCRIPT, ['stop', folder]);
  });
  return {
    folder,
    url: urlOf(folder),
    query: async (text) => (await queryPostgres(urlOf(folder), text)).rows,
    /** The postmaster first, so that it neither starts nor reaps a backend meanwhile. */
    freeze() {
      process.kill(postmaster, 'SIGSTOP');
      frozen = [...children().map(Number), postmaster];
      for (const pid of frozen) process.kill(pid, 'SIGSTOP');
    },
    thaw,
  };
}

/** An address for `cluster` that can lose what is sent, or lead elsewhere. */
export async function startRelay(cluster) {
  const folder = scratchFolder();
  const links = new Set();
  let target = cluster;
  let trap;
  function relay(near) {
    const link = { near, far: net.connect(socketIn(target.folder)), isSilent: false };
    links.add(link);
    for (const [from, to] of [
      [link.near, link.far],
      [link.far, link.near],
    ]) {
      from.on('error', () => {}).on('close', () => link.isSilent || to.destroy());
      from.on('data', (chunk) => {
        if (link.isSilent) return;
        link.isSilent = from === near && trap !== undefined && chunk.includes(trap.text);
        if (!link.isSilent) return void to.write(chunk);
        to.write(chunk.subarray(0, trap.passed(chunk.length)));
        trap.sprung();
        trap = undefined;
      });
    }
  }
  function cutAll() {
    for (const { near, far } of links) for (const socket of [near, far]) socket.destroy();
    links.clear();
  }
  const server = net.createServer({ allowHalfOpen: false }, relay).listen(socketIn(folder));
  await once(server, 'listening');
  afterFile(() => (cutAll(), server.close()));
  return {
    url: urlOf(folder),
    /** Neither end of a connection that is open now hears anything more, not even that the other has closed it. */
    silenceAll() {
      for (const link of links) link.isSilent = true;
    },
    /** The same for the next one that sends `text`. `passed` says how many bytes of that message get through. */
    silenceAt: (text, passed = () => 0) => new Promise((sprung) => (trap = { text, passed, sprung })),
    /** For new connections only. */
    pointAt(other) {
      target = other;
    },
    cutAll,
  };
}

/** Real PgBouncer in transaction mode. It takes its sessions in turn, so nothing set on one is there next time. */
export async function startPgBouncer(cluster) {
  const folder = scratchFolder();
  const settings = `
[databases]
postgres = host=${cluster.folder} user=kbm
[pgbouncer]
unix_socket_dir = ${folder}
listen_port = 5432
auth_type = any
pool_mode = transaction
server_round_robin = 1
server_reset_query = discard all
server_reset_query_always = 1
`;
  writeFileSync(join(folder, 'pgbouncer.ini'), settings);
  // It refuses to run as root.
  const user = process.getuid() === 0 ? ['--user', 'nobody'] : [];
  chmodSync(folder, 0o777);
  const bouncer = start('pgbouncer', [...user, join(folder, 'pgbouncer.ini')]);
  await until(() => existsSync(socketIn(folder)), bouncer.output);
  return { folder, url: urlOf(folder) };
}
