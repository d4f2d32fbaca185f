import { setImmediate as nextTurn } from 'node:timers/promises';
import { KbmError } from '../../../common/errors.js';
import type { AuditRecord, AuditVerdict, ListAuditQuery } from '../../../protocol/schemas/audit.js';
import {
  auditEdge,
  auditRowsAfter,
  deleteAuditThrough,
  listAuditRows,
  nextOldAuditRow,
  readHead,
  updateHead,
} from '../../store/audit.js';
import { auditSpansBefore, dateWithin, deleteAuditSpansThrough } from '../../store/dating.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { AuditRow, Db, HeadRow, Span } from '../../store/tables.js';
import type { AuditChain } from './chain.js';
import type { Change } from '../ledger/change.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

const ROWS_AT_ONCE = 1000;

type Problem = NonNullable<AuditVerdict['problem']>;
type Position = Pick<AuditRow, 'sequence' | 'hash'>;
type Cutoff = Omit<Span, 'since'>;

/** An edited record must still be listed. */
function recordView(row: AuditRow): AuditRecord {
  let detail: AuditRecord['detail'];
  try {
    detail = { ...(JSON.parse(row.detail) as object) };
  } catch {
    detail = { unreadable: row.detail };
  }
  return {
    ...row,
    time: isoTime(row.time),
    address: row.address ?? undefined,
    subject: row.subject ?? undefined,
    request_id: row.request_id ?? undefined,
    detail,
  };
}

export async function listAudit(db: Db, filter: ListAuditQuery): Promise<Page<AuditRecord>> {
  return mapPage(await listAuditRows(db, filter), recordView);
}

const startOf = (head: HeadRow): Position => ({ sequence: head.pruned_sequence, hash: head.pruned_hash });

function startProblem(chain: AuditChain, head: HeadRow): Problem | undefined {
  if (head.pruned_proof === chain.prunedProof(head.pruned_sequence, head.pruned_hash)) return undefined;
  return { sequence: head.pruned_sequence, message: 'the oldest records were removed, and not by a server' };
}

/** Why `row` does not follow `previous`. */
function stepProblem(chain: AuditChain, previous: Position, row: AuditRow | undefined): Problem | undefined {
  const sequence = previous.sequence + 1;
  if (row?.sequence !== sequence) return { sequence, message: `record ${sequence} has been removed` };
  if (row.hash === chain.hashOf(chain.linkAfter(previous.hash), sequence, row)) return undefined;
  return {
    sequence,
    message: `record ${sequence} has been edited, or records before it were cut off the end`,
  };
}

async function checkChain(db: Db, chain: AuditChain, anchor: Position | undefined) {
  // In this order, neither appending nor pruning makes a sound record look out of place.
  const highest = (await auditEdge(db, 'max')) ?? 0;
  const head = await readHead(db);
  const lowest = (await auditEdge(db, 'min')) ?? Infinity;
  let at = startOf(head);
  const result = (problem?: Problem) => ({ at, records: at.sequence - head.pruned_sequence, problem });
  const early = startProblem(chain, head);
  if (early) return result(early);
  const stray = lowest <= head.pruned_sequence ? lowest : highest > head.sequence ? highest : undefined;
  if (stray !== undefined)
    return result({ sequence: stray, message: `record ${stray} is not part of the chain` });
  const replaced = (sequence: number) =>
    result({
      sequence,
      message: `the anchor's record ${sequence} is gone: the database has been rolled back`,
    });
  if (anchor && anchor.sequence > head.sequence) return replaced(anchor.sequence);
  while (at.sequence < head.sequence) {
    const count = Math.min(ROWS_AT_ONCE, head.sequence - at.sequence);
    const rows = await auditRowsAfter(db, at.sequence, count);
    for (let index = 0; index < count; index++) {
      const problem = stepProblem(chain, at, rows[index]);
      if (problem) return result(problem);
      at = rows[index] ?? at;
      if (at.sequence === anchor?.sequence && at.hash !== anchor.hash) return replaced(at.sequence);
    }
    await nextTurn();
  }
  if (head.link === chain.linkAfter(at.hash)) return result();
  return result({ sequence: at.sequence + 1, message: `records after ${at.sequence} have been removed` });
}

/** `anchorText` comes from an earlier verdict. One whose record has been pruned since is passed over. */
export async function verifyAudit(
  { store, masterKeys }: Uses<'masterKeys' | 'store'>,
  anchorText?: string,
): Promise<AuditVerdict> {
  const db = store.reader;
  const [sequence, hash] = anchorText?.split(':') ?? [];
  const anchor = hash === undefined ? undefined : { sequence: Number(sequence), hash };
  for (;;) {
    const before = await readHead(db);
    const { at, records, problem } = await checkChain(db, (await masterKeys.keysFor(before)).chain, anchor);
    if (!problem) return { ok: true, records, anchor: `${at.sequence}:${at.hash}` };
    const { pruned_sequence } = await readHead(db);
    const wasOvertaken = pruned_sequence > before.pruned_sequence && pruned_sequence >= problem.sequence;
    if (!wasOvertaken) return { ok: false, records, problem };
  }
}

function refuseToPrune(problem: Problem | undefined): void {
  if (!problem) return;
  throw new KbmError('AuditBroken', `the audit trail is not being pruned: ${problem.message}`, {
    hint: 'Run "kbmctl audit verify", and compare with a backup.',
  });
}

/** The number of a later record that is old and sound, or 0. All before it are older, whatever time they bear. */
async function oldSuccessor({ db, keys: { chain } }: Change, row: AuditRow, before: Cutoff): Promise<number> {
  const later = await nextOldAuditRow(db, row.sequence, before);
  if (!later) return 0;
  const [previous = row] = await auditRowsAfter(db, later.sequence - 2, 1);
  refuseToPrune(stepProblem(chain, previous, later));
  return later.sequence;
}

/**
 * Removes old records, but only ones that verify: pruning must not hide an edit. Returns how many went.
 * They must be old by their time as well as by lived time, since only the first is part of the chain.
 */
export async function pruneAudit(change: Change, before: Cutoff, limit: number) {
  const { db, keys } = change;
  const { chain } = keys;
  const head = await readHead(db);
  const spans = await auditSpansBefore(db, before.lived, limit);
  let at = startOf(head);
  let oldThrough = 0;
  for (const row of await auditRowsAfter(db, at.sequence, limit)) {
    const span = spans.find(({ sequence }) => sequence >= row.sequence);
    const hasAged = span !== undefined && dateWithin(span, row.time) < before.lived;
    if (row.time >= before.time && row.sequence > oldThrough) {
      if (hasAged) oldThrough = await oldSuccessor(change, row, before);
      if (row.sequence > oldThrough) break;
    }
    refuseToPrune(startProblem(chain, head) ?? stepProblem(chain, at, row));
    if (!hasAged) break;
    at = row;
  }
  if (at.sequence === head.pruned_sequence) return 0;
  await deleteAuditThrough(db, at.sequence);
  await deleteAuditSpansThrough(db, at.sequence);
  const pruned_proof = chain.prunedProof(at.sequence, at.hash);
  await updateHead(db, { pruned_sequence: at.sequence, pruned_hash: at.hash, pruned_proof });
  return at.sequence - head.pruned_sequence;
}
