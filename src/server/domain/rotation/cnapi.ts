// Triton's compute node API, through which cn-agent is told to stage or activate.
import { got } from 'got';
import { z } from 'zod';
import { KbmError, messageOf } from '../../../common/errors.js';

const SUBMIT_TIMEOUT_MS = 30_000;
const TASK_WAIT_MS = 300_000;
const MAX_REPLY_BYTES = 1024 * 1024;
const MAX_QUOTED = 500;

export interface TaskRequest {
  action: 'stage' | 'activate';
  pivtoken: string;
  /** As Triton's nodes derive it. */
  recovery_uuid: string;
  template: string;
  /** In base64. */
  token: string;
}

const failureSchema = z.object({ event: z.object({ error: z.object({ message: z.string() }) }) });
const replySchema = z
  .object({ id: z.string(), status: z.string(), message: z.string(), history: z.array(z.unknown()) })
  .partial();

/** The code of a failure after which nothing is running on the node. After any other, something may be. */
export const TASK_FAILED = 'TaskFailed';

/** A failed task can quote its command line, and with it the token. */
function quote(text: string, token: string): string {
  const plain = text.replaceAll(token, '[token]').replace(/[\p{Cc}\p{Cs}]+/gu, ' ');
  return Array.from(plain).slice(0, MAX_QUOTED).join('');
}

export class Cnapi {
  constructor(
    private readonly url: URL,
    private readonly signal: AbortSignal,
  ) {}

  /** Returns the task's id. */
  async submit(node: string, request: TaskRequest): Promise<string> {
    const { id } = await this.#call(`servers/${node}/recovery-config`, request, 'POST', SUBMIT_TIMEOUT_MS);
    if (!id || !/^[\w-]{1,100}$/.test(id)) throw new KbmError(TASK_FAILED, "CNAPI's reply has no task id");
    return id;
  }

  /** Returns only if the task is complete. A failed one comes with HTTP 200 too. */
  async wait(id: string, request: TaskRequest): Promise<void> {
    const path = `tasks/${id}/wait?timeout=${TASK_WAIT_MS}`;
    const { status, history = [] } = await this.#call(path, request, 'GET', TASK_WAIT_MS + SUBMIT_TIMEOUT_MS);
    if (status === 'complete') return;
    if (status !== 'failure') throw new KbmError('TaskPending', `CNAPI's task ${id} has not ended`);
    const reasons = history.flatMap(
      (entry) => failureSchema.safeParse(entry).data?.event.error.message ?? [],
    );
    const failure = [`CNAPI's task ${id} to ${request.action} failed`, ...reasons].join(': ');
    throw new KbmError(TASK_FAILED, quote(failure, request.token));
  }

  async #call(path: string, request: TaskRequest, method: 'GET' | 'POST', timeout: number) {
    const pending = got(path, {
      prefixUrl: this.url,
      method,
      json: method === 'POST' ? request : undefined,
      headers: { accept: 'application/json' },
      timeout: { request: timeout },
      retry: { limit: 0 },
      followRedirect: false,
      decompress: false,
      throwHttpErrors: false,
      signal: this.signal,
    });
    void pending.on('downloadProgress', ({ transferred }) => {
      if (transferred > MAX_REPLY_BYTES) pending.cancel();
    });
    // got's own error holds the request, and with it the token.
    const { statusCode, body } = await pending.catch((error: unknown) => {
      throw new KbmError('CnapiUnreachable', `cannot reach CNAPI: ${quote(messageOf(error), request.token)}`);
    });
    const reply = replySchema.safeParse(parseOrUndefined(body)).data ?? {};
    if (statusCode < 300) return reply;
    const mayBeRunning = method === 'GET' ? statusCode !== 404 : statusCode === 502 || statusCode === 504;
    const message = `CNAPI answered ${statusCode}${reply.message ? `: ${reply.message}` : ''}`;
    throw new KbmError(mayBeRunning ? 'CnapiUnreachable' : TASK_FAILED, quote(message, request.token));
  }
}

function parseOrUndefined(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
