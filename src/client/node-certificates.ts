import { X509Certificate } from 'node:crypto';
import {
  type CertificateRequest,
  type NodeCertificate,
  nodeCertificateSchema,
  type Sighting,
  type Vouch,
  vouchSchema,
} from '../protocol/schemas/node-certificates.js';
import type { Reply } from './endpoint.js';
import type { CallOptions } from './failover.js';
import type { JsonCalls } from './json-calls.js';
import { badReply, readBody } from './replies.js';
import { cardPath, checkedGuid } from './targets.js';

async function readCa(reply: Reply) {
  const [body, serverTime] = [await readBody(reply), Date.parse(reply.headers.date ?? '')];
  if (Number.isNaN(serverTime)) throw badReply('it has no date');
  try {
    return { certificate: new X509Certificate(body).toString(), serverTime };
  } catch {
    throw badReply('it holds no certificate');
  }
}

export class CertificateCalls {
  readonly #calls: JsonCalls;

  constructor(calls: JsonCalls) {
    this.#calls = calls;
  }

  /** The CA in PEM, and the server's time in milliseconds since 1970. */
  getCa(options?: CallOptions): Promise<{ certificate: string; serverTime: number }> {
    return this.#calls.call({ method: 'GET', target: '/node-ca', public: true, read: readCa }, options);
  }

  /** Sign it with the card. */
  async issue(guid: string, body: CertificateRequest, options?: CallOptions): Promise<NodeCertificate> {
    const target = `${cardPath(guid)}/certificate`;
    return this.#calls.json({ method: 'POST', target, body }, nodeCertificateSchema, options);
  }

  /** Vouches for all of the cards, or for none if one is not as it was seen. */
  vouch(cards: readonly Sighting[], options?: CallOptions): Promise<Vouch[]> {
    const request = { method: 'POST', target: '/vouches', body: { cards }, once: true } as const;
    return this.#calls.json(request, vouchSchema.array(), options);
  }

  async withdrawVouch(guid: string, options?: CallOptions): Promise<Vouch> {
    const request = { method: 'DELETE', target: `/vouches/${checkedGuid(guid)}`, once: true } as const;
    return this.#calls.json(request, vouchSchema, options);
  }

  listVouches(options?: CallOptions): AsyncGenerator<Vouch> {
    return this.#calls.pages({ target: '/vouches' }, {}, vouchSchema, options);
  }
}
