// A command looks before it acts. So a repeat asks no question, spends no code and leaves no record.
import type { KbmapiClient } from '../../client/client.js';
import { ApiError } from '../../client/errors.js';
import type { AuditRecord } from '../../protocol/schemas/audit.js';

/** The first item that fits. Somebody who may not read the list, such as Triton's unsigned kbmctl, finds none. */
export async function findIn<T>(
  items: AsyncIterable<T>,
  fits: (item: T) => boolean = () => true,
): Promise<T | undefined> {
  try {
    for await (const item of items) if (fits(item)) return item;
  } catch (error) {
    if (!(error instanceof ApiError) || ![401, 403].includes(error.status)) throw error;
  }
  return undefined;
}

/** The newest such record. The audit trail is what tells a thing that was removed from one that never existed. */
export function lastRecord(
  client: KbmapiClient,
  action: string,
  subject?: string,
  fits: (detail: AuditRecord['detail']) => boolean = () => true,
): Promise<AuditRecord | undefined> {
  return findIn(client.listAuditRecords({ action, subject, order: 'newest' }), ({ detail }) => fits(detail));
}

export const isNewer = (one: AuditRecord | undefined, other: AuditRecord | undefined) =>
  (one?.sequence ?? 0) > (other?.sequence ?? 0);
