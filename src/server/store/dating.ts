// Gives what will be pruned its date in lived time. That is done afterwards, so no other write has to think of it.
import { sql } from 'kysely';
import { auditEdge } from './audit.js';
import { TOLERANCE_MS } from './clocks.js';
import { OPEN_STATES } from './requests.js';
import type { AuditSpanRow, Db, Span } from './tables.js';

/** For a time that was read just before the span began. */
const MARGIN_MS = 1000;
/** Bounds both the number of spans and how far a wrong clock can put an audit record's date out. */
const AUDIT_SPAN_MS = 3_600_000;

const startOf = ({ since, lived, time }: Span) => time - (lived - since) - MARGIN_MS;

/** A time that the clock did not show during the span is not believed, and counts as its end. */
export const dateWithin = (span: Span, time: number) =>
  time >= startOf(span) && time <= span.time ? span.lived - (span.time - time) : span.lived;

/** As `dateWithin`, for a column. */
function dateOf(span: Span, column: string) {
  const time = sql.ref(column);
  return sql<number>`case when ${time} between ${startOf(span)} and ${span.time}
    then ${time} + ${span.lived - span.time} else ${span.lived} end`;
}

async function dateAuditRecords(db: Db, span: Span): Promise<void> {
  const sequence = await auditEdge(db, 'max');
  const spans = db.selectFrom('audit_spans').selectAll();
  const last = await spans.orderBy('since', 'desc').limit(1).executeTakeFirst();
  if (sequence === undefined || sequence === last?.sequence) return;
  const isOpen = last && span.lived - last.since < AUDIT_SPAN_MS;
  const row = { ...span, sequence, since: isOpen ? last.since : Math.max(span.since, last?.lived ?? 0) };
  await db
    .insertInto('audit_spans')
    .values(row)
    .onConflict((conflict) => conflict.column('since').doUpdateSet(row))
    .execute();
}

/** Dates all that has none yet, and so has come about during `span`. */
export async function dateNewRecords(db: Db, span: Span): Promise<void> {
  const undated = sql<boolean>`dated is null`;
  await db.updateTable('card_history').set('dated', dateOf(span, 'deleted')).where(undated).execute();
  await db
    .updateTable('recovery_tokens')
    .set('dated', dateOf(span, 'expired'))
    .where(undated)
    .where('expired', 'is not', null)
    .execute();
  await db
    .updateTable('requests')
    .set('dated', dateOf(span, 'expires'))
    .where(undated)
    .where('state', 'not in', OPEN_STATES)
    // A denial has not ended while it bars its card.
    .where((eb) =>
      eb('state', '<>', 'DENIED')
        .or('expires', '<=', span.time)
        .or('decided', '>', span.time + TOLERANCE_MS),
    )
    .execute();
  await dateAuditRecords(db, span);
}

/** Those that began before the lived time `before`, oldest first. */
export function auditSpansBefore(db: Db, before: number, limit: number): Promise<AuditSpanRow[]> {
  const begun = db
    .selectFrom('audit_spans')
    .selectAll()
    .where('since', '<', before + MARGIN_MS);
  return begun.orderBy('since').limit(limit).execute();
}

export async function deleteAuditSpansThrough(db: Db, sequence: number): Promise<void> {
  await db.deleteFrom('audit_spans').where('sequence', '<=', sequence).execute();
}
