import { appendAuditRows } from '../../store/audit.js';
import type { Db, HeadRow } from '../../store/tables.js';
import type { AuditEntry } from '../audit/chain.js';
import { actorOf, type Caller } from '../callers/caller.js';
import type { Keys } from './master-keys.js';

/** One caller's part of a write transaction. Nothing else writes meanwhile, on any server. */
export class Change {
  readonly db: Db;
  readonly keys: Keys;
  readonly now: number;
  readonly caller: Caller;
  readonly entries: AuditEntry[] = [];

  constructor(db: Db, keys: Keys, now: number, caller: Caller) {
    this.db = db;
    this.keys = keys;
    this.now = now;
    this.caller = caller;
  }

  /** Adds an audit record, which is kept only if the change is. `detail` must hold no secret. */
  record(action: string, subject: string | null, detail: Record<string, unknown> = {}): void {
    const token = this.caller.kind === 'operator' ? this.caller.token : undefined;
    this.entries.push({
      time: this.now,
      actor: actorOf(this.caller),
      address: this.caller.address ?? null,
      action,
      subject,
      request_id: this.caller.requestId ?? null,
      detail: JSON.stringify(token ? { ...detail, operator_token: token } : detail),
    });
  }
}

/** `head` must be locked. */
export async function appendAudit(db: Db, { chain }: Keys, head: HeadRow, entries: AuditEntry[]) {
  if (entries.length === 0) return;
  const { rows, end } = chain.extend(head, entries);
  await appendAuditRows(db, rows, end);
}
