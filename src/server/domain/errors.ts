import { KbmError } from '../../common/errors.js';
import type { ErrorReason, ErrorReply } from '../../protocol/schemas/common.js';

/** A request that is turned down. Its code and message go to the client, so they hold no secret. */
export class Refusal extends KbmError {
  readonly status: number;
  readonly extra: Pick<ErrorReply, 'errors'> & { reason?: ErrorReason };

  constructor(status: number, code: string, message: string, extra: Refusal['extra'] = {}) {
    super(code, message);
    this.status = status;
    this.extra = extra;
  }
}

export const invalid = (message: string, reason?: ErrorReason) =>
  new Refusal(409, 'InvalidArgument', message, { reason });

export const notFound = (what: string) => new Refusal(404, 'ResourceNotFound', `${what} was not found`);

export const badCredentials = (message: string, reason?: ErrorReason) =>
  new Refusal(401, 'InvalidCredentials', message, { reason });

/** Promises the client that its request changed nothing. */
export function unavailable(message: string, cause?: unknown): Refusal {
  return Object.assign(new Refusal(503, 'ServiceUnavailable', message), { cause });
}

/** For a request that stopped waiting. Nobody reads the 499, which keeps a departed client out of the 5xx counts. */
export const abandoned = (stopping: AbortSignal) =>
  stopping.aborted
    ? unavailable('the server is stopping')
    : new Refusal(499, 'BadRequest', 'the client closed the connection');
