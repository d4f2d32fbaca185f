import { hash } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import type { ServerResponse } from 'node:http';
import { hasCode } from '../../common/errors.js';
import { API_VERSION } from '../../protocol/schemas/common.js';
import { invalid, Refusal, unavailable } from '../domain/errors.js';
import type { Reply } from './route.js';

export const MAX_BODY_BYTES = 256 * 1024;

export interface Stamp {
  requestId: string;
  now: number;
  elapsedMs: number;
}

let lastDate = { second: Number.NaN, text: '' };

function httpDate(now: number): string {
  const second = Math.floor(now / 1000);
  if (second !== lastDate.second) lastDate = { second, text: new Date(now).toUTCString() };
  return lastDate.text;
}

/** The headers that the specification promises on every reply, and the content that they describe. */
export function render({ headers, body, json, text, lines }: Reply, { requestId, now, elapsedMs }: Stamp) {
  const written = text ?? json ?? (body === undefined ? undefined : JSON.stringify(body));
  const content = written === undefined ? undefined : Buffer.from(written);
  const all: Record<string, string> = {
    Date: httpDate(now),
    Server: `KBMAPI ${API_VERSION}`,
    'Api-Version': API_VERSION,
    'Request-Id': requestId,
    'Response-Time': String(Math.round(elapsedMs)),
    'Cache-Control': 'no-store',
  };
  if (lines) all['Content-Type'] = 'application/x-ndjson';
  if (content !== undefined) {
    all['Content-Type'] = text === undefined ? 'application/json' : 'text/plain; charset=utf-8';
    all['Content-Length'] = String(content.length);
    all['Content-MD5'] = hash('md5', content, 'base64');
  }
  return { headers: Object.assign(all, headers), content };
}

async function* asJsonLines(lines: AsyncIterable<unknown>) {
  for await (const line of lines) yield `${JSON.stringify(line)}\n`;
}

/** A stream that fails is cut off, so that the client cannot take it for complete. */
export async function send(response: ServerResponse, reply: Reply, stamp: Stamp): Promise<void> {
  const { headers, content } = render(reply, stamp);
  const status = reply.status ?? 200;
  if (content === undefined && !reply.lines && status !== 204) headers['Content-Length'] = '0';
  response.writeHead(status, headers);
  if (!reply.lines) {
    response.end(content);
    return;
  }
  response.flushHeaders();
  try {
    await pipeline(asJsonLines(reply.lines), response);
  } catch (error) {
    if (!hasCode(error, 'ERR_STREAM_PREMATURE_CLOSE', 'ABORT_ERR')) throw error;
  }
}

/** What the client is told. An unexpected failure may name hosts or files, so it stays in the log. */
export function refusalFor(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (hasCode(error, 'InvalidArgument')) return invalid(error.message);
  if (hasCode(error, 'WrongMasterKey', 'NoMasterKey', 'BadMasterKey'))
    return unavailable('the server does not have the master key of its database', error);
  if (hasCode(error, 'ABORT_ERR')) return unavailable('the server is stopping');
  return new Refusal(
    500,
    'InternalError',
    "the server failed: its log has the cause under this reply's Request-Id",
  );
}

export function errorReply({ status, code, message, extra }: Refusal): Reply {
  const headers: Record<string, string> = {};
  if (status === 401) headers['WWW-Authenticate'] = 'Signature realm="kbmapi"';
  if (status === 503) headers['Retry-After'] = '1';
  // The rest of the request is not going to be read.
  if ([408, 413, 431].includes(status)) headers.Connection = 'close';
  return { status, headers, body: { code, message, ...extra } };
}
