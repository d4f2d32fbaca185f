import { type ZodType, z } from 'zod';
import { printable } from '../common/text.js';
import type { CardWithPin } from '../protocol/schemas/cards.js';
import type { Reply } from './endpoint.js';
import { ApiError, AttemptFailure } from './errors.js';

const MAX_REPLY_BYTES = 4 * 1024 * 1024;
/** For a page of a list, and for anything that names each of 100,000 nodes. */
export const MAX_LONG_REPLY_BYTES = 64 * 1024 * 1024;
const MAX_MESSAGE_LENGTH = 2000;

/** Reasons never quote the reply, which may hold a secret. */
export const badReply = (reason: string) => new AttemptFailure('BadReply', reason);

export async function readBody({ body }: Reply, limit = MAX_REPLY_BYTES): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > limit) throw badReply(`it is larger than the limit of ${limit} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** The non-empty lines of a stream. A last one that was cut short is dropped. */
export async function* readLines({ body }: Reply): AsyncGenerator<Buffer> {
  const pieces: Buffer[] = [];
  let size = 0;
  for await (let chunk of body) {
    for (let end = chunk.indexOf('\n'); end >= 0; end = chunk.indexOf('\n')) {
      const line = Buffer.concat([...pieces.splice(0), chunk.subarray(0, end)]);
      [chunk, size] = [chunk.subarray(end + 1), 0];
      if (line.length > 0) yield line;
    }
    pieces.push(chunk);
    size += chunk.length;
    if (size > MAX_LONG_REPLY_BYTES) throw badReply(`a line is over ${MAX_LONG_REPLY_BYTES} bytes`);
  }
}

/** Undefined unless the bytes are JSON. */
export function decodeJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString());
  } catch {
    return undefined;
  }
}

/** Fields that the schema does not know are dropped, so a newer server can add some. */
export function validate<T>(schema: ZodType<T>, value: unknown): T {
  if (value === undefined) throw badReply('it is not JSON');
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const field = printable(result.error.issues[0]?.path.join('.').slice(0, 100) ?? '');
  throw badReply(field ? `its "${field}" is missing or malformed` : 'it has the wrong form');
}

export async function readJson<T>(reply: Reply, schema: ZodType<T>, limit?: number): Promise<T> {
  return validate(schema, decodeJson(await readBody(reply, limit)));
}

/** The part of the reply to /pin that a node acts on. */
export type CardPin = Pick<CardWithPin, 'guid' | 'cn_uuid' | 'pin' | 'request'>;

/** Nothing else in the reply, or a malformed `request`, is worth failing a boot for. */
const pinSchema = z.object({
  guid: z.string(),
  cn_uuid: z.string(),
  pin: z.string().min(1),
  request: z.string().optional().catch(undefined),
});

export async function readPin(reply: Reply, expectedGuid: string): Promise<CardPin> {
  const released = await readJson(reply, pinSchema);
  // Another card's PIN would cost this one a try.
  if (released.guid !== expectedGuid) throw badReply('it is about another card');
  return released;
}

const refusalSchema = z.object({
  code: z.string().regex(/^\w{1,64}$/),
  message: z.string(),
  reason: z.string().optional().catch(undefined),
});

/** Undefined if the body is not one of KBMAPI's errors: a 404 from some other service says nothing about a card. */
export async function readRefusal(reply: Reply, hint?: string): Promise<ApiError | undefined> {
  const refusal = refusalSchema.safeParse(decodeJson(await readBody(reply))).data;
  if (!refusal) return undefined;
  return new ApiError({
    status: reply.status,
    ...refusal,
    message: printable(refusal.message.slice(0, MAX_MESSAGE_LENGTH)),
    location: reply.headers.location,
    hint,
  });
}
