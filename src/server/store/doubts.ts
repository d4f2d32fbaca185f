// Cards whose nodes may be further on than the database.
import { sql } from 'kysely';
import { NO_VOLUMES } from '../../protocol/claim.js';
import type { PageQuery } from '../../protocol/schemas/common.js';
import { readPage } from './paging.js';
import type { Db } from './tables.js';

const inDoubt = (db: Db) => db.selectFrom('cards').where('in_doubt', 'is not', null);

/** For a database that has just been restored. Whatever CNAPI was doing for a node has ended long ago. */
export async function doubtAllCards(db: Db, now: number): Promise<void> {
  await sql`update cards set in_doubt = ${now}, claim = nullif(claim, ${NO_VOLUMES})`.execute(db);
  await sql`update transition_nodes set stale = 1, task = case when task is not null then '{}' end`.execute(
    db,
  );
}

/** Makes the transition's order count for the nodes in doubt, and wakes them. Returns whether there were any. */
export async function renewOrder(db: Db, transition: number): Promise<boolean> {
  const isStale = sql<boolean>`transition = ${transition} and stale = 1`;
  const { numAffectedRows } = await sql`
    update cards set revision = coalesce(revision, 0) + 1 where in_doubt is not null
    and guid in (select card from transition_nodes where ${isStale} and state <> 'done')`.execute(db);
  await db.updateTable('transition_nodes').set({ stale: null }).where(isStale).execute();
  return Number(numAffectedRows) > 0;
}

export function listCardsInDoubt(db: Db, page: PageQuery) {
  return readPage(inDoubt(db).select(['guid', 'cn_uuid', 'in_doubt', 'claim']), page, { by: 'guid' });
}

export async function countCardsInDoubt(db: Db, state: 'ahead' | 'unconfirmed'): Promise<number> {
  const query = inDoubt(db)
    .select(({ fn }) => fn.countAll<number>().as('count'))
    .where(sql`coalesce(claim, ${NO_VOLUMES})`, state === 'ahead' ? '<>' : '=', NO_VOLUMES);
  return (await query.executeTakeFirstOrThrow()).count;
}
