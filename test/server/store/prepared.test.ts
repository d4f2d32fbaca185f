import { expect, it, vi } from 'vitest';
import { prepared } from '../../../src/server/store/prepared.js';
import { onEachEngine } from '../../support/postgres.js';
import { startTestServer } from '../../support/server.js';

const insert = prepared((db, rows) => db.insertInto('spent_signatures').values(rows));
const select = (db, ids) =>
  db
    .selectFrom('spent_signatures')
    .selectAll()
    .where('id', '!=', 'hidden')
    .where('id', 'in', ids)
    .orderBy('id');
const selectOnEitherEngine = prepared(select);

const rowsNamed = (prefix, length) =>
  Array.from({ length }, (_, index) => ({
    id: `${prefix}${100 + index}`,
    address: index % 2 ? null : `'); drop table cards; -- $1 ? ${index}`,
  }));

onEachEngine('a prepared statement', (engine) => {
  it('takes new values on every run, however many there are', async () => {
    const { writer } = (await startTestServer({ engine })).services.store;
    await insert(writer, [{ id: 'hidden', address: null }]);
    for (const [run, length] of [1, 1, 3, 31, 3, 32, 33, 33].entries()) {
      const rows = rowsNamed(`run${run}`, length);
      await insert(writer, rows);
      expect(await selectOnEitherEngine(writer, ['hidden', ...rows.map(({ id }) => id)])).toEqual(rows);
    }
  });

  it('is built once, in and out of transactions', async () => {
    const { reader, writer } = (await startTestServer({ engine })).services.store;
    const build = vi.fn(select);
    const run = prepared(build);
    await run(reader, ['a']);
    await writer.transaction().execute((db) => run(db, ['b']));
    expect(build).toHaveBeenCalledOnce();
  });
});
