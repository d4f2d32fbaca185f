import { randomUUID } from 'node:crypto';
import type { z } from 'zod';
import type { VerifiedAttestation } from '../../../protocol/attestation.js';
import { normalizeDn } from '../../../protocol/attestation-dn.js';
import type { addSerialRangeSchema, SerialRange } from '../../../protocol/schemas/serials.js';
import {
  deleteRange,
  findDecidingRange,
  findSameRange,
  insertRange,
  type NewSerialRange,
} from '../../store/serials.js';
import type { Db } from '../../store/tables.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound } from '../errors.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

export function rangeView(row: NewSerialRange): SerialRange {
  return {
    uuid: row.uuid,
    ca_dn: row.ca_dn,
    start: row.first_serial,
    end: row.last_serial,
    serial_range: `[${row.first_serial}, ${row.last_serial}]`,
    allow: row.allow === 1,
    comment: row.comment,
    created: isoTime(row.created),
  };
}

function recordRange(change: Change, action: string, row: NewSerialRange): void {
  const { ca_dn, serial_range, allow } = rangeView(row);
  change.record(action, row.uuid, { ca_dn, serial_range, allow });
}

export async function addRange(change: Change, input: z.output<typeof addSerialRangeSchema>) {
  const { ca_dn, start, end = start, allow, comment } = input;
  if (end < start) throw invalid('end must not be below start');
  const rule = { ca_key: normalizeDn(ca_dn), first_serial: start, last_serial: end, allow: allow ? 1 : 0 };

  const row = { ...rule, uuid: randomUUID(), ca_dn, comment, created: change.now };
  const known = await findSameRange(change.db, row);
  if (known) return { isNew: false, range: rangeView(known) };
  await insertRange(change.db, row);
  recordRange(change, 'serials.add', row);
  return { isNew: true, range: rangeView(row) };
}

export async function removeRange(change: Change, uuid: string): Promise<void> {
  const row = await deleteRange(change.db, uuid);
  if (!row) throw notFound(`serial range ${uuid}`);
  recordRange(change, 'serials.delete', row);
}

/** A denied range holds whether or not preloading is required. */
export async function checkSerial(
  { settings }: Uses<'settings'>,
  db: Db,
  { serial, caNames }: VerifiedAttestation,
) {
  const range = serial === null ? undefined : await findDecidingRange(db, caNames.map(normalizeDn), serial);
  const card = `the serial ${serial ?? ''} of "${caNames[0] ?? ''}"`;
  if (range?.allow === 0) throw invalid(`${card} is in a denied range`);
  if (range || !settings.requireTokenPreload) return;
  if (serial === null)
    throw invalid("this server admits only preloaded serials, and the card's attestation has none");
  throw invalid(`${card} has not been preloaded: an operator can allow it with "kbmctl serials add"`);
}
