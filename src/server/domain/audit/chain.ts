import { createHmac } from 'node:crypto';
import type { AuditRow } from '../../store/tables.js';

export type AuditEntry = Omit<AuditRow, 'sequence' | 'hash'>;

/**
 * Each record's hash covers a link, which is derived from the hash before it and stored only for the last record.
 * So someone who cuts records off the end cannot work out the link that would hide it, and neither can a server
 * repair it by accident: what it appends after the cut does not verify.
 */
export class AuditChain {
  readonly #key: Buffer;

  constructor(key: Buffer) {
    this.#key = key;
  }

  #mac(...fields: (string | number | null)[]): string {
    return createHmac('sha256', this.#key).update(JSON.stringify(fields)).digest('hex');
  }

  linkAfter(hash: string): string {
    return this.#mac('link', hash);
  }

  hashOf(link: string, sequence: number, entry: AuditEntry): string {
    const { time, actor, address, action, subject, request_id, detail } = entry;
    return this.#mac('record', link, sequence, time, actor, address, action, subject, request_id, detail);
  }

  /** Shows that a server, and nobody else, removed the records up to this one. */
  prunedProof(sequence: number, hash: string): string {
    return this.#mac('pruned', sequence, hash);
  }

  /** The rows for `entries`, and where the chain ends with them. */
  extend(end: { sequence: number; link: string }, entries: AuditEntry[]) {
    let { sequence, link } = end;
    const rows = entries.map((entry): AuditRow => {
      const hash = this.hashOf(link, ++sequence, entry);
      link = this.linkAfter(hash);
      return Object.assign({ sequence, hash }, entry);
    });
    return { rows, end: { sequence, link } };
  }
}
