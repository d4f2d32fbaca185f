import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, it } from 'vitest';
import { appliedMigrations, changeSchema, migrate } from '../../../src/server/store/migrate.js';
import { openStore } from '../../../src/server/store/open.js';
import { addOperator, enrol } from '../../support/operators.js';
import { newPostgresDatabase, onEachEngine } from '../../support/postgres.js';
import { releaseOf } from '../../support/release.js';
import { operatorOf, pollingNode, startFleet } from '../../support/rotation.js';
import { startServerProcess } from '../../support/server.js';

const BEFORE_OPERATORS = ['001-initial', '002-rotation'];

async function columnsOf({ engine }, db, table) {
  const query =
    engine === 'sqlite'
      ? sql`select name from pragma_table_info(${table})`
      : sql`select column_name as name from information_schema.columns
            where table_name = ${table} and table_schema = current_schema()`;
  return (await query.execute(db)).rows.map(({ name }) => name);
}

/** A database that only those migrations have touched, with all of the rows and columns that it has room for. */
async function olderCopy(source, location) {
  const store = await openStore(location, { create: true });
  await changeSchema(store, async (db) => {
    await migrate(store, db, BEFORE_OPERATORS);
    for (const table of (await store.tableNames(db)).filter((name) => name !== 'migrations')) {
      const rows = await source
        .selectFrom(table)
        .select(await columnsOf(store, db, table))
        .execute();
      if (rows.length > 0) await db.insertInto(table).values(rows).execute();
    }
  });
  expect(await appliedMigrations(store, store.reader)).toEqual(BEFORE_OPERATORS);
  await store.close();
}

onEachEngine('a database from before operators had control', (engine) => {
  it('is migrated by kbmapi serve, keeps all it had, and takes every new feature', async () => {
    const fleet = await startFleet(3, { engine });
    const [card, gone, lost] = fleet.nodes;
    await fleet.server.ok('DELETE', gone.path, { as: gone.signer });
    await fleet.begin('stage', fleet.second);
    await card.sync();
    const { folder, services } = fleet.server;
    const database = engine === 'sqlite' ? join(folder.dir, 'older.db') : await newPostgresDatabase();
    await services.store.snapshot((db) => olderCopy(db, database));
    await fleet.server.stop();

    const server = await startServerProcess({ folder, env: { KBMAPI_DATABASE: database } });
    await server.process.waitFor(
      /"migrations":\["003-operators","004-release-policy","005-node-certificates"/,
    );
    const release = releaseOf(server);
    const asAdmin = { as: server.operator };
    await server.ok('POST', `${gone.path}/restore`, asAdmin);
    const successor = await pollingNode(server, lost).replace(lost.token);
    for (const each of [card, gone, successor]) expect((await release.pin(each)).body.pin).toBe(each.pin);
    expect(await operatorOf(server).progress(fleet.second)).toMatchObject({ total: 3, done: 1 });

    const cards = [{ guid: card.guid, cn_uuid: card.cn_uuid, fingerprint: card.signer.keyId }];
    await server.ok('POST', '/vouches', { ...asAdmin, body: { cards } });
    expect(await server.ok('GET', '/vouches', asAdmin)).toMatchObject(cards);

    const approver = await addOperator(server, 'approver');
    const app = await enrol(server, approver);
    await release.setPolicy(card, 'approval');
    const id = await release.ask(card);
    expect(await server.ok('GET', '/requests', { as: card.signer })).toMatchObject([{ id }]);
    await server.ok('PATCH', `/requests/${id}`, {
      as: approver.signer,
      code: app.next(),
      body: { state: 'ACCEPTED' },
    });
    expect((await release.pin(card)).body.pin).toBe(card.pin);
    expect(await server.ok('GET', '/audit/verify', asAdmin)).toMatchObject({ ok: true });
  });
});
