// A card has at most one row here: its part in the last transition that concerned it.
import { sql } from 'kysely';
import { prepared } from './prepared.js';
import type { CardRow, Db, NodeRow, NodeState, TransitionRow } from './tables.js';

const UNFINISHED: NodeState[] = ['failed', 'working', 'silent', 'joined', 'waiting'];

const all = (db: Db) => db.selectFrom('transition_nodes').selectAll();
const selectNode = prepared((db, [guid]: [string]) => all(db).where('card', '=', guid));

export async function findNode(db: Db, guid: string): Promise<NodeRow | undefined> {
  return (await selectNode(db, [guid]))[0];
}

export async function saveNode(db: Db, node: NodeRow): Promise<void> {
  await db
    .insertInto('transition_nodes')
    .values(node)
    .onConflict((conflict) => conflict.column('card').doUpdateSet(node))
    .execute();
}

export async function deleteNode(db: Db, guid: string): Promise<void> {
  await db.deleteFrom('transition_nodes').where('card', '=', guid).execute();
}

/** The times that are not overdue. */
export interface Recent {
  after: number;
  last: number;
}

/** Working nodes that were not heard of recently. */
export function overdueNodes(db: Db, { after, last }: Recent, limit: number): Promise<NodeRow[]> {
  return all(db)
    .where((eb) => eb('heard', '<=', after).or('heard', '>', last))
    .limit(limit)
    .execute();
}

/** Whether a node has had no place yet. It may be off. */
export async function hasNodeWithoutTurn(db: Db, { ordinal, waiting }: TransitionRow): Promise<boolean> {
  if (waiting > 0) return true;
  const silent = all(db).where('transition', '=', ordinal).where('state', '=', 'silent');
  return (await silent.where('admitted', 'is', null).limit(1).executeTakeFirst()) !== undefined;
}

export function nodesWithTasks(db: Db): Promise<NodeRow[]> {
  return all(db).where('heard', 'is not', null).where('task', 'is not', null).execute();
}

export function nodesToDispatch(
  db: Db,
  transition: number,
  { after, last }: Recent,
  limit: number,
): Promise<NodeRow[]> {
  const due = all(db)
    .where('transition', '=', transition)
    .where((eb) => eb('undispatched', '<=', Math.max(0, after)).or('undispatched', '>', last));
  return due.orderBy('undispatched').limit(limit).execute();
}

function described(db: Db, transition: number) {
  return db
    .selectFrom('transition_nodes')
    .innerJoin('cards', 'cards.guid', 'transition_nodes.card')
    .select(['card', 'cn_uuid', 'state', 'sequence', 'error', 'reported_error', 'policy'])
    .where('transition', '=', transition);
}

export type DescribedNode = Pick<NodeRow, 'card' | 'state' | 'sequence' | 'error'> &
  Pick<CardRow, 'cn_uuid' | 'reported_error' | 'policy'>;

/** In the order in which they last changed. */
export function nodesChangedAfter(
  db: Db,
  transition: number,
  after: Pick<NodeRow, 'sequence' | 'card'>,
  limit: number,
): Promise<DescribedNode[]> {
  return described(db, transition)
    .where(sql<boolean>`(sequence, card) > (${after.sequence}, ${after.card})`)
    .orderBy('sequence')
    .orderBy('card')
    .limit(limit)
    .execute();
}

export async function laggingNodes(db: Db, transition: number, limit: number): Promise<DescribedNode[]> {
  const nodes: DescribedNode[] = [];
  for (const state of UNFINISHED) {
    const query = described(db, transition).where('state', '=', state).orderBy('card');
    if (nodes.length < limit) nodes.push(...(await query.limit(limit - nodes.length).execute()));
  }
  return nodes;
}

/** Whether the card is one that CNAPI has to reach. */
const undispatched = sql<number | null>`
  (select case when polls is null then 0 end from cards where guid = transition_nodes.card)`;

function holds(state: 'active' | 'staged', configuration?: ReturnType<typeof sql>) {
  return sql`exists (
    select 1 from recovery_tokens where recovery_tokens.card = cards.guid and expired is null
    and ${state === 'active' ? sql`activated is not null` : sql`activated is null and staged is not null`}
    ${configuration ? sql`and configuration = ${configuration}` : sql``})`;
}

/** The card is meant to be there, and has reported that it is. */
function restsAt(active: string | null, staged: string | null) {
  const wanted = active === null ? sql`desired_active` : sql`${active}`;
  return sql`(desired_active = ${wanted} and ${holds('active', wanted)} and ${
    staged === null
      ? sql`desired_staged is null and not ${holds('staged')}`
      : sql`desired_staged = ${staged} and ${holds('staged', sql`${staged}`)}`
  })`;
}

/** Makes every card a node of `transition`. One that is at work for an earlier transition keeps its place. */
export async function enlistFleet(db: Db, transition: TransitionRow): Promise<void> {
  const { ordinal, name, goal_active, goal_staged } = transition;
  const isAhead = name === 'stage' ? sql`or ${restsAt(goal_staged, null)}` : sql``;
  await sql`
    insert into transition_nodes (card, transition, state, sequence)
    select guid, ${sql.lit(ordinal)}, 'done', 0 from cards
    where not exists (select 1 from transition_nodes where card = guid)`.execute(db);
  await sql`
    update transition_nodes set transition = ${ordinal}, sequence = 0, error = null, stale = null, state = case
      when state = 'working' then 'working'
      when state = 'done' and exists (
        select 1 from cards where guid = transition_nodes.card and in_doubt is null
        and (${restsAt(goal_active, goal_staged)} ${isAhead})
      ) then 'done'
      else 'waiting' end`.execute(db);
  await inStates(db, ordinal, ['waiting']).set({ undispatched }).execute();
}

const inStates = (db: Db, transition: number, states: NodeState[]) =>
  db.updateTable('transition_nodes').where('transition', '=', transition).where('state', 'in', states);

export async function markWaitingSilent(db: Db, { ordinal, sequence }: TransitionRow): Promise<void> {
  await inStates(db, ordinal, ['waiting', 'joined']).set({ state: 'silent', sequence }).execute();
}

export async function requeueNodes(db: Db, { ordinal, sequence }: TransitionRow): Promise<void> {
  await inStates(db, ordinal, ['failed', 'silent'])
    .set({ state: 'waiting', sequence, error: null, undispatched })
    .execute();
}

export function countNodes(db: Db, transition: number) {
  return db
    .selectFrom('transition_nodes')
    .select(({ fn }) => ['state', fn.countAll<number>().as('count')])
    .where('transition', '=', transition)
    .groupBy('state')
    .execute();
}

/**
 * Forgets the nodes that have not begun. Those that an earlier, forced transition left on an expired
 * configuration are pointed at `active`, since nothing else would ever move them.
 */
export async function dismissNodes(db: Db, transition: number, active: string | undefined): Promise<void> {
  const unbegun = sql<boolean>`transition = ${transition} and state <> 'done' and admitted is null`;
  if (active) {
    await sql`
      update cards set desired_active = ${active}, desired_staged = nullif(desired_staged, ${active}),
        revision = coalesce(revision, 0) + 1
      where guid in (select card from transition_nodes where ${unbegun})
      and desired_active in (select uuid from configurations where expired is not null)`.execute(db);
  }
  await db.deleteFrom('transition_nodes').where(unbegun).execute();
  await inStates(db, transition, UNFINISHED).set({ undispatched: null }).execute();
}
