// What it means for a released state to be whole. A later release may add tables, columns, rows and fields.
import Database from 'better-sqlite3';
import { expect } from 'vitest';
import { queryPostgres } from '../support/postgres.js';

/** These last for seconds or minutes by design. */
const PASSING_TABLES = ['spent_signatures', 'leases'];
/** A server moves these on as soon as it starts. */
const MOVING_COLUMNS = ['head.sequence', 'head.link', 'transitions.progressed'];

export const refusal = (pattern) => ({ code: 1, stderr: expect.stringMatching(pattern) });

function querySqlite(path, text) {
  const database = new Database(path, { fileMustExist: true });
  try {
    return database.prepare(text).all();
  } finally {
    database.close();
  }
}

/** PostgreSQL's driver gives large numbers as text. */
const asText = (row, columns) =>
  Object.fromEntries(columns.map((column) => [column, row[column] === null ? null : String(row[column])]));

/** Every row that the release wrote is in the database with the same values, but for the columns that match `except`. */
export async function expectSameRows(site, except = undefined) {
  const released = (text) => querySqlite(site.path('as-released.db'), text);
  const url = site.env.KBMAPI_DATABASE;
  const today = async (text) =>
    url ? (await queryPostgres(url, text)).rows : querySqlite(site.path('server/kbmapi.db'), text);
  const tables = released("select name from sqlite_master where type = 'table'").map(({ name }) => name);
  expect(tables).toContain('cards');
  for (const table of tables.filter((name) => !PASSING_TABLES.includes(name))) {
    const query = `select * from "${table}"`;
    const rows = released(query);
    expect(rows, `the recording leaves ${table} empty`).not.toEqual([]);
    const columns = Object.keys(rows[0]).filter(
      (column) => !MOVING_COLUMNS.includes(`${table}.${column}`) && !except?.test(column),
    );
    const found = (await today(query)).map((row) => asText(row, columns));
    for (const row of rows) expect(found, table).toContainEqual(asText(row, columns));
  }
}

/** kbmctl shows what the release showed. */
export async function expectSameViews(site) {
  const { 'operator token list': tokens, ...others } = site.recorded.views;
  const asOfToday = (token) => ({ ...token, expired: Date.parse(token.expires) <= site.clock.now() });
  const views = { ...others, 'operator token list': tokens.map(asOfToday) };
  await Promise.all(
    Object.entries(views).map(async ([command, rows]) => {
      const shown = await site.list(command);
      expect(command === 'audit list' ? shown.slice(0, rows.length) : shown, command).toMatchObject(rows);
    }),
  );
}

/** The chain verifies, and leads on from where the release left it. */
export async function expectSameTrail(site) {
  expect(await site.list(`audit verify --anchor ${site.recorded.anchor}`)).toMatchObject([{ ok: true }]);
}

/** The nodes that could boot get the keys that they had, and the one that was locked does not. */
export async function expectSameKeys(site) {
  const [staged, waiting, locked] = ['staged', 'waiting', 'locked'].map(site.node);
  expect(await Promise.all([staged.keys(), waiting.keys(), locked.run('unlock --check')])).toMatchObject([
    staged.recordedKeys,
    waiting.recordedKeys,
    refusal(/is locked/),
  ]);
}

export async function expectWhole(site, except = undefined) {
  await expectSameRows(site, except);
  await expectSameViews(site);
  await Promise.all([expectSameTrail(site), expectSameKeys(site)]);
}
