import { uptimeOf } from '../../../common/clock.js';
import type { WatchQuery } from '../../../protocol/schemas/configurations.js';
import type { Transition, TransitionNode, WatchEvent } from '../../../protocol/schemas/transitions.js';
import type { ConfigurationRow, Db, TransitionRow } from '../../store/tables.js';
import { type DescribedNode, laggingNodes, nodesChangedAfter } from '../../store/transition-nodes.js';
import { getTransition, latestTransition } from '../../store/transitions.js';
import { notFound } from '../errors.js';
import { LOCKED_NODE } from '../release/gate.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';
import { countedAs, notDone } from './progress.js';

const POLL_MS = 250;
/** Keeps proxies from closing a quiet stream, and lets a client tell one from a dead server. */
const HEARTBEAT_MS = 5000;
const LAGGING_IN_PROGRESS = 10;
const LAGGING_AT_END = 1000;
const NODES_AT_ONCE = 500;

/** Runs a read when the server has time for it. */
type InTurn = <T>(read: () => Promise<T>) => Promise<T>;

export function transitionView(row: TransitionRow): Transition {
  const { name, state, concurrency, waiting, working, done, failed, silent } = row;
  return {
    id: row.ordinal,
    name,
    recovery_configuration: row.configuration,
    pivtoken: row.card ?? undefined,
    state,
    concurrency,
    forced: row.forced === 1,
    created: isoTime(row.created),
    ended: row.ended === null ? undefined : isoTime(row.ended),
    total: done + notDone(row),
    waiting,
    working,
    done,
    failed,
    silent,
  };
}

function nodeView({ card, cn_uuid, state, error, reported_error, policy }: DescribedNode): TransitionNode {
  const reason = policy === 'locked' ? LOCKED_NODE : (error ?? reported_error);
  const lastError = state === 'done' ? undefined : (reason ?? undefined);
  return { cn_uuid, pivtoken: card, state: countedAs(state), error: lastError };
}

async function standing(db: Db, row: TransitionRow, limit: number) {
  return {
    transition: transitionView(row),
    lagging: (await laggingNodes(db, row.ordinal, limit)).map(nodeView),
  };
}

/** Advances `cursor`. Nodes that are merely waiting are left out. */
async function* nodeEvents(
  db: Db,
  ordinal: number,
  cursor: { sequence: number; card: string },
  inTurn: InTurn,
) {
  for (let count = NODES_AT_ONCE; count === NODES_AT_ONCE; ) {
    const nodes = await inTurn(() => nodesChangedAfter(db, ordinal, cursor, NODES_AT_ONCE));
    for (const node of nodes) {
      Object.assign(cursor, { sequence: node.sequence, card: node.card });
      if (countedAs(node.state) !== 'waiting') yield { event: 'NODE' as const, ...nodeView(node) };
    }
    count = nodes.length;
  }
}

async function* events(
  { store, clock }: Uses<'clock' | 'store'>,
  first: TransitionRow,
  signal: AbortSignal,
  inTurn: InTurn,
) {
  const db = store.reader;
  const cursor = { sequence: -1, card: '' };
  let row = first;
  let shown = { text: '', time: 0 };
  while (row.state === 'running') {
    const text = JSON.stringify(row);
    if (text !== shown.text || uptimeOf(clock) - shown.time >= HEARTBEAT_MS) {
      shown = { text, time: uptimeOf(clock) };
      yield { event: 'PROGRESS' as const, ...(await inTurn(() => standing(db, row, LAGGING_IN_PROGRESS))) };
      yield* nodeEvents(db, row.ordinal, cursor, inTurn);
    }
    await clock.sleep(POLL_MS, signal).catch(() => undefined);
    if (signal.aborted) return;
    row = await getTransition(db, row.ordinal);
  }
  if (first.state === 'running') yield* nodeEvents(db, row.ordinal, cursor, inTurn);
  const ok = row.state === 'finished' && notDone(row) === 0;
  yield { event: 'END' as const, ok, ...(await inTurn(() => standing(db, row, LAGGING_AT_END))) };
}

/** For the public: a node's error can name its volumes. */
export async function* withoutErrors(stream: AsyncIterable<WatchEvent>): AsyncIterable<WatchEvent> {
  for await (const event of stream) {
    yield event.event === 'NODE'
      ? { ...event, error: undefined }
      : { ...event, lagging: event.lagging.map((node) => ({ ...node, error: undefined })) };
  }
}

export async function watchTransition(
  services: Uses<'clock' | 'store'>,
  configuration: ConfigurationRow,
  query: WatchQuery,
  signal: AbortSignal,
  inTurn: InTurn,
): Promise<AsyncIterable<WatchEvent>> {
  const row = await latestTransition(services.store.reader, configuration, query);
  if (!row) throw notFound(`a matching transition of ${configuration.uuid}`);
  return events(services, row, signal, inTurn);
}
