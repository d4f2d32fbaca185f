import type { ZodType } from 'zod';
import { KbmError } from '../common/errors.js';
import { NEXT_CURSOR_HEADER } from '../protocol/schemas/common.js';
import { ApiError } from './errors.js';
import { type Call, type CallOptions, Failover } from './failover.js';
import { MAX_LONG_REPLY_BYTES, readBody, readJson } from './replies.js';
import { type Query, withQuery } from './targets.js';

type Request = Omit<Call<never>, 'read' | 'whenGone'>;

/** The few shapes that KBMAPI's routes have. */
export class JsonCalls extends Failover {
  send<T>(request: Request, schema: ZodType<T>, options: CallOptions | undefined) {
    const limit = request.long ? MAX_LONG_REPLY_BYTES : undefined;
    return this.call(
      {
        ...request,
        read: async (reply) => ({
          value: await readJson(reply, schema, limit),
          created: reply.status === 201,
          headers: reply.headers,
        }),
      },
      options,
    );
  }

  async json<T>(request: Request, schema: ZodType<T>, options: CallOptions | undefined): Promise<T> {
    return (await this.send(request, schema, options)).value;
  }

  /** Undefined for a 404. */
  async find<T>(request: Omit<Request, 'method'>, schema: ZodType<T>, options: CallOptions | undefined) {
    try {
      return await this.json({ ...request, method: 'GET' }, schema, options);
    } catch (error) {
      if (error instanceof ApiError && error.status === 404) return undefined;
      throw error;
    }
  }

  async delete(target: string, options: CallOptions | undefined): Promise<void> {
    await this.call({ method: 'DELETE', target, read: readBody, whenGone: () => Buffer.of() }, options);
  }

  /** A list's items. Each page is a call of its own, so another server can carry on. */
  async *pages<T>(
    request: Omit<Request, 'method'>,
    query: Query,
    schema: ZodType<T>,
    options: CallOptions | undefined,
  ): AsyncGenerator<T> {
    const seen = new Set<string>();
    let cursor: string | undefined;
    do {
      const target = withQuery(request.target, { ...query, cursor });
      const page = await this.send(
        { ...request, method: 'GET', target, long: true },
        schema.array(),
        options,
      );
      cursor = page.headers[NEXT_CURSOR_HEADER]?.toString();
      if (cursor && seen.has(cursor))
        throw new KbmError('BadReply', `the pages of ${request.target} go round in a circle`);
      if (cursor) seen.add(cursor);
      yield* page.value;
    } while (cursor);
  }
}
