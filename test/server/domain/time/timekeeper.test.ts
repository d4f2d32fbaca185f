// What is kept and what is pruned when clocks jump or disagree. The system tests have the same under libfaketime.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, it } from 'vitest';
import { backUp } from '../../../../src/server/admin/backup.js';
import { restore } from '../../../../src/server/admin/restore.js';
import { openStore } from '../../../../src/server/store/open.js';
import {
  DAY,
  deletedCard,
  history,
  HOUR,
  MINUTE,
  REPLAYED,
  spendSignature,
  timed,
  TO_1970,
  YEAR,
} from '../../../support/clocks.js';
import { onEachEngine } from '../../../support/postgres.js';
import { movableClock, startReadyServer, startTestServer } from '../../../support/server.js';

const rowsOf = ({ services }, table) => services.store.reader.selectFrom(table).selectAll().execute();
const held = (server) => server.metric('kbmapi_pruning_held');

onEachEngine('time that servers have lived through', (engine) => {
  const ready = async (settings = {}) => timed(await startReadyServer({ engine, settings }));

  it.each([
    ['a year ahead', YEAR],
    ['in 1970', TO_1970],
  ])('prunes what was written %s neither early nor late', async (_, offset) => {
    const server = await ready({ auditDuration: '15' });
    await server.jump(offset);
    const [gone, card] = [await deletedCard(server), await server.register()];
    for (let count = 0; count < 2; count++)
      await server.ok('POST', `${card.path}/recovery-tokens`, { as: card.signer, body: {} });
    // Long enough for the wrong clock to be trusted.
    await server.pass(2 * HOUR);
    expect(await held(server)).toBe(0);
    await server.jump(-offset);
    expect(await held(server)).toBe(1);
    await server.pass(2 * HOUR);
    const kept = async () => [
      await history(server),
      (await server.audit('action=card.delete')).length,
      (await rowsOf(server, 'recovery_tokens')).filter(({ expired }) => expired !== null).length,
    ];
    await server.pass(14 * DAY);
    expect([await held(server), await kept()]).toEqual([0, [[gone.guid], 1, 1]]);
    await server.pass(DAY);
    expect([await kept(), await rowsOf(server, 'card_history')]).toEqual([[[], 0, 0], []]);
    expect(await server.ok('GET', '/audit/verify', { as: server.operator })).toMatchObject({ ok: true });
  });

  it('prunes nothing during a hold, and reports each jump once', async () => {
    const server = await ready({ historyDuration: '10m' });
    await deletedCard(server);
    await server.jump(4 * MINUTE);
    expect(await held(server)).toBe(0);
    await server.jump(DAY);
    await server.pass(50 * MINUTE);
    expect([await held(server), (await rowsOf(server, 'card_history')).length]).toEqual([1, 1]);
    await server.pass(11 * MINUTE);
    expect([await held(server), (await rowsOf(server, 'card_history')).length]).toEqual([0, 0]);
    const told = (await server.audit()).filter(({ action }) => action.startsWith('clock.'));
    expect(told).toMatchObject([
      { action: 'clock.jump' },
      { action: 'clock.settle', detail: { accepted: true } },
    ]);
  });

  it('prunes no audit record whose lived age alone has been made to look great', async () => {
    const server = await ready();
    await server.pass(2 * HOUR);
    const records = await server.audit();
    await sql`update audit_spans set since = since - ${2 * YEAR}, lived = lived - ${2 * YEAR}`.execute(
      server.services.store.writer,
    );
    await server.runJobs('prune-audit');
    expect(await server.audit()).toEqual(records);
  });

  it('remembers a signature for the clock that may come back, and forgets it in the end', async () => {
    const server = await ready();
    const card = await server.register();
    await server.jump(20 * MINUTE);
    await server.pass(3 * HOUR);
    const replay = await spendSignature(server, card);
    await server.pass(18 * MINUTE);
    await server.jump(-20 * MINUTE);
    expect(await replay(server)).toMatchObject(REPLAYED);
    await server.pass(20 * MINUTE);
    expect(await rowsOf(server, 'spent_signatures')).toEqual([]);
  });

  it.each([
    ['a year ahead', YEAR],
    ['20 minutes behind', -20 * MINUTE],
    ['in 1970', TO_1970],
  ])(
    'never trusts a second server that is %s, and keeps the signatures of both in bounds',
    async (_, offset) => {
      const [right, clock] = [await ready(), movableClock()];
      const [card, gone] = [await right.register(), await deletedCard(right)];
      await right.pass(0);
      clock.jump(offset);
      const wrong = timed(await startTestServer({ folder: right.folder, clock }));
      const pass = async (milliseconds) => {
        for (const each of [right, wrong]) each.clock.advance(milliseconds);
        for (const each of [right, wrong]) await each.pass(0);
      };
      await pass(0);
      const [first, second] = [await spendSignature(right, card), await spendSignature(wrong, card)];
      await pass(MINUTE);
      expect([await first(right), await second(wrong)]).toMatchObject([REPLAYED, REPLAYED]);
      await pass(19 * MINUTE);
      expect((await first(wrong)).status).toBe(401);
      for (let turn = 0; turn < 3; turn++) await pass(30 * MINUTE);
      expect(await rowsOf(right, 'spent_signatures')).toEqual([]);
      expect([await held(right), await held(wrong), await history(wrong)]).toEqual([0, 1, [gone.guid]]);
    },
  );

  it('keeps a signature spent through a restore under a clock that is ahead', async () => {
    const server = await ready();
    const [card, path, clock] = [await server.register(), join(server.dir, 'backup'), movableClock()];
    const admin = { settings: server.services.settings, clock, random: randomBytes };
    await server.pass(0);
    await backUp(admin, path);
    const replay = await spendSignature(server, card);
    clock.jump(YEAR);
    await restore(admin, { path, confirmOverwrite: async () => {} });
    expect(await replay(server)).toMatchObject(REPLAYED);
  });

  it('takes lived time back with a backup that is restored under a running server', async () => {
    const server = await ready();
    const [gone, path] = [await deletedCard(server), join(server.dir, 'backup')];
    const admin = { settings: server.services.settings, clock: server.clock, random: randomBytes };
    await server.pass(DAY);
    await backUp(admin, path);
    await server.pass(30 * DAY);
    expect(await history(server)).toEqual([]);
    await restore(admin, { path, confirmOverwrite: async () => {} });
    await server.pass(2000);
    expect([await held(server), await history(server)]).toEqual([1, [gone.guid]]);
    await server.pass(14 * DAY);
    expect([await held(server), await rowsOf(server, 'card_history')]).toEqual([0, []]);
  });

  it('goes by the last audit record when a database is upgraded under a wrong clock', async () => {
    const old = await ready();
    await deletedCard(old);
    old.clock.advance(10 * DAY);
    const newer = await deletedCard(old);
    const { length } = await old.audit();
    await old.stop();
    await undoMigration(old.services.settings.database);
    old.clock.jump(YEAR);
    const server = timed(await startTestServer({ folder: old.folder, clock: old.clock }));
    await server.pass(0);
    expect([await held(server), (await history(server)).length]).toEqual([1, 2]);
    await server.jump(-YEAR);
    await server.pass(6 * DAY);
    expect([await history(server), (await server.audit())[length - 1].sequence]).toEqual([
      [newer.guid],
      length,
    ]);
    await server.pass(355 * DAY);
    expect((await server.audit())[0].action).toBe('card.create');
  });
});

async function undoMigration(database) {
  const store = await openStore(database);
  const columns = ['card_history', 'recovery_tokens', 'requests'].flatMap((table) => [
    `drop index ${table}_by_age`,
    `alter table ${table} drop column dated`,
  ]);
  const rest = [
    'drop table clocks',
    'drop table audit_spans',
    "delete from migrations where name = '009-lived-time'",
  ];
  for (const statement of [...columns, ...rest]) await sql.raw(statement).execute(store.writer);
  await store.close();
}
