// The real server on a PostgreSQL that is slow, frozen, pooled, replicated or being restored.
// two-servers.test.ts has the faults that strike under load.
import { join } from 'node:path';
import pg from 'pg';
import { expect, it } from 'vitest';
import { describeNeeding } from '../support/needs.js';
import { startCluster, startPgBouncer, startRelay } from '../support/postgres-faults.js';
import { run, start, succeed, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder, startServerProcess } from '../support/server.js';

const WAITING_FOR_TABLE = `select from pg_locks where not granted and mode = 'AccessExclusiveLock'`;

async function serverOn({ url }) {
  const server = await startServerProcess({ folder: await serverFolder({ database: url }) });
  await server.addConfiguration();
  const card = await server.register();
  return { ...server, card, pin: () => releaseOf(server).pin(card) };
}

/** Runs `body` within each transaction that releases a PIN. */
const onRelease = (cluster, body) =>
  cluster.query(`
    create function on_release() returns trigger language plpgsql as $$ begin ${body}; return new; end $$;
    create trigger on_release before insert on audit for each row when (new.action = 'pin.release')
    execute function on_release()`);

describeNeeding(['postgres'], 'a server on PostgreSQL', () => {
  it('ends on SIGTERM while the database is frozen and a PIN is waiting', async () => {
    const cluster = await startCluster();
    const server = await serverOn(cluster);
    cluster.freeze();
    const waiting = server.pin().catch(() => ({ status: 'cut off' }));
    expect((await server.request('GET', '/ready')).status).toBe(503);
    expect((await server.stop()).code).toBe(0);
    expect((await waiting).status).not.toBe(200);
  });

  it.each([
    ['', 'select'],
    [', under a default role', 'alter role app set role owner'],
    [', with no connection left to ask on', 'alter role app connection limit 1'],
  ])('does not take a slow statement for a lost one%s', async (_, setting) => {
    const cluster = await startCluster();
    await cluster.query(
      'create role owner; create role app login in role owner; grant all on schema public to owner',
    );
    if (setting.includes('set role')) await cluster.query(setting);
    const server = await serverOn({ url: cluster.url.replace('kbm@', 'app@') });
    // So that the connections which a PIN needs are open.
    await server.ok('GET', '/ready');
    await cluster.query(setting);
    await onRelease(cluster, 'perform pg_sleep(5)');
    expect((await server.pin()).body.pin).toBe(server.card.pin);
  });

  it("goes on releasing PINs while a migration waits for a long reader, and leaves another role's table alone", async () => {
    const cluster = await startCluster();
    await cluster.query('create role app login; grant all on schema public to app');
    const server = await serverOn({ url: cluster.url.replace('kbm@', 'app@') });
    await cluster.query(
      `create table heartbeat (x int); alter table head drop column restored; delete from migrations where name like '010-%'`,
    );
    const reader = new pg.Client(cluster.url);
    await reader.connect();
    await reader.query('begin; select from audit');
    const upgrading = startServerProcess({ folder: server.folder });
    await until(async () => (await cluster.query(WAITING_FOR_TABLE)).length > 0);
    for (let round = 0; round < 3; round++) expect((await server.pin()).body.pin).toBe(server.card.pin);
    await reader.end();
    await (await upgrading).process.waitFor(/"migrations":\["010-/);
  });

  it('reads nothing from a standby that lags, though a backup may be made from one', async () => {
    const primary = await startCluster();
    const relay = await startRelay(primary);
    const server = await serverOn(relay);
    const standby = await startCluster(primary);
    await standby.query('select pg_wal_replay_pause()');
    await until(
      async () => (await standby.query('select pg_get_wal_replay_pause_state() s'))[0].s === 'paused',
    );
    const newer = await server.register();
    relay.pointAt(standby);
    relay.cutAll();
    // A 404 would tell the node that its card has been removed.
    await until(async () => {
      expect((await releaseOf(server).pin(newer)).status).toBeGreaterThanOrEqual(500);
      return server.process.output().includes('it is a standby');
    });
    expect((await server.request('GET', '/ready')).status).toBe(503);
    await succeed('kbmapi', ['backup', '--dir', server.dir, join(scratchFolder(), 'backup')]);
    relay.pointAt(primary);
    expect(await until(async () => (await releaseOf(server).pin(newer)).body.pin)).toBe(newer.pin);
  });

  it('says at start when no standby is synchronous, and acknowledges nothing that one lacks', async () => {
    const primary = await startCluster();
    const first = await serverOn(primary);
    expect(first.process.output()).toContain('no synchronous standby');
    await first.stop();

    const standby = await startCluster(primary);
    await primary.query(`alter system set synchronous_standby_names = '*'`);
    await primary.query(`alter system set synchronous_commit = 'local'`);
    await primary.query('select pg_reload_conf()');
    await until(
      async () => (await primary.query('select sync_state s from pg_stat_replication'))[0]?.s === 'sync',
    );
    const server = await startServerProcess({ folder: first.folder });
    expect(server.process.output()).not.toContain('no synchronous standby');

    standby.freeze();
    let card;
    const registering = server.register().then((registered) => (card = registered));
    expect([(await server.request('GET', '/ready')).status, card]).toEqual([503, undefined]);
    standby.thaw();
    await registering;
    await releaseOf(server).setPolicy(first.card, 'locked');
    primary.freeze();
    await standby.query('select pg_promote()');
    const promoted = await startServerProcess({
      folder: first.folder,
      env: { KBMAPI_DATABASE: standby.url },
    });
    expect((await releaseOf(promoted).pin(card)).body.pin).toBe(card.pin);
    expect((await releaseOf(promoted).pin(first.card)).body.code).toBe('CardLocked');
  });

  it('is restored while others hold its tables in any order, and keeps a lock made meanwhile', async () => {
    const cluster = await startCluster();
    const server = await serverOn(cluster);
    const backup = join(scratchFolder(), 'backup');
    await succeed('kbmapi', ['backup', '--dir', server.dir, backup]);
    const other = new pg.Client(cluster.url);
    await other.connect();
    await other.query('begin; select from cards');
    const restoring = start('kbmapi', ['restore', '--dir', server.dir, '--yes', backup]);
    await until(async () => (await cluster.query(WAITING_FOR_TABLE)).length > 0);
    // Tables from before and after the one that the restore waits for.
    await other.query('select from announcements, audit; commit');
    expect(await restoring.finished).toMatchObject({ code: 0 });

    // Otherwise the second restore would find its work done.
    await server.pin();
    await other.query(`begin; select from head for update`);
    const again = run('kbmapi', ['restore', '--dir', server.dir, '--yes', backup]);
    await until(async () => (await cluster.query(WAITING_FOR_TABLE)).length > 0);
    await other.query(`update cards set policy = 'locked'; commit`);
    await other.end();
    expect(await again).toMatchObject({ code: 0 });
    expect((await server.pin()).body.code).toBe('CardLocked');
  });
});

describeNeeding(['postgres', 'pgbouncer'], 'a server behind PgBouncer in transaction mode', () => {
  it('commits durably and with its timeouts, whatever the defaults are', async () => {
    const cluster = await startCluster();
    await cluster.query('alter role kbm set synchronous_commit = off');
    await cluster.query(`alter role kbm set default_transaction_isolation = 'serializable'`);
    const server = await serverOn(await startPgBouncer(cluster));
    const names = [
      'synchronous_commit',
      'idle_in_transaction_session_timeout',
      'lock_timeout',
      'transaction_isolation',
    ];
    await cluster.query('create table seen (settings text[])');
    await onRelease(
      cluster,
      `insert into seen values (array[${names.map((name) => `current_setting('${name}')`)}])`,
    );
    for (let round = 0; round < 5; round++) expect((await server.pin()).body.pin).toBe(server.card.pin);
    expect(await cluster.query('select distinct settings from seen')).toEqual([
      { settings: ['on', '10s', '1min', 'read committed'] },
    ]);

    const backup = join(scratchFolder(), 'backup');
    await cluster.query('drop table seen; drop function on_release cascade');
    await succeed('kbmapi', ['backup', '--dir', server.dir, backup]);
    await succeed('kbmapi', ['restore', '--dir', server.dir, '--yes', backup]);
    expect((await server.pin()).body.pin).toBe(server.card.pin);
  });
});
