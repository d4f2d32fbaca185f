import { setImmediate as nextTurn } from 'node:timers/promises';
import { KbmError } from '../../../common/errors.js';
import type { AuditRecord, AuditVerdict, ListAuditQuery } from '../../../protocol/schemas/audit.js';
import {
  auditEdge,
  auditRowsAfter,
  deleteAuditThrough,
  listAuditRows,
  readHead,
  updateHead,
} from '../../store/audit.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { AuditRow, Db, HeadRow } from '../../store/tables.js';
import type { AuditChain } from './chain.js';
import type { Change } from '../ledger/change.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

const ROWS_AT_ONCE = 1000;

type Problem = NonNullable<AuditVerdict['problem']>;
type Position = Pick<AuditRow, 'sequence' | 'hash'>;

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

/** Removes old records, but only ones that verify: pruning must not hide an edit. Returns how many went. */
export async function pruneAudit({ db, keys: { chain } }: Change, before: number, limit: number) {
  const head = await readHead(db);
  let at = startOf(head);
  for (const row of await auditRowsAfter(db, at.sequence, limit)) {
    if (row.time >= before) break;
    const problem = startProblem(chain, head) ?? stepProblem(chain, at, row);
    if (problem) {
      throw new KbmError('AuditBroken', `the audit trail is not being pruned: ${problem.message}`, {
        hint: 'Run "kbmctl audit verify", and compare with a backup.',
      });
    }
    at = row;
  }
  if (at.sequence === head.pruned_sequence) return 0;
  await deleteAuditThrough(db, at.sequence);
  const pruned_proof = chain.prunedProof(at.sequence, at.hash);
  await updateHead(db, { pruned_sequence: at.sequence, pruned_hash: at.hash, pruned_proof });
  return at.sequence - head.pruned_sequence;
}
