import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { describe } from 'vitest';
import { describeNeeding } from './needs.js';

/** Runs statements on a connection of its own. */
export async function queryPostgres(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return await client.query(text);
  } finally {
    await client.end();
  }
}

/** The URL of a new, empty schema in the cluster that scripts/lib/postgres started. It goes with the cluster. */
export async function newPostgresDatabase() {
  if (!process.env.KBM_TEST_POSTGRES)
    throw new Error('KBM_TEST_POSTGRES is not set: see scripts/lib/postgres');
  const schema = `test_${randomBytes(8).toString('hex')}`;
  await queryPostgres(process.env.KBM_TEST_POSTGRES, `create schema ${schema}`);
  const url = new URL(process.env.KBM_TEST_POSTGRES);
  url.searchParams.set('options', `--search_path=${schema}`);
  return url.href;
}

/** The same suite twice. `body` gets 'sqlite' or 'postgres'. */
export function onEachEngine(title, body) {
  describe(`${title}, on SQLite`, () => body('sqlite'));
  describeNeeding(['postgres'], `${title}, on PostgreSQL`, () => body('postgres'));
}
