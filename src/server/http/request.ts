// Reading a request: its headers, its path and its input.
import { createHash } from 'node:crypto';
import { isIP } from 'node:net';
import type { FastifyRequest } from 'fastify';
import type { z } from 'zod';
import { messageOf } from '../../common/errors.js';
import { isRecord, parseJson } from '../../common/json.js';
import { plainAddress } from '../../common/networks.js';
import { normalizeGuid, normalizeUuid } from '../../protocol/identifiers.js';
import { normalizeOperatorName } from '../../protocol/roles.js';
import { API_VERSION } from '../../protocol/schemas/common.js';
import { notFound, Refusal } from '../domain/errors.js';

const NO_BODY = Buffer.alloc(0);
const MAX_REPORTED_FIELDS = 10;

/** The ranges that 1.0.0 satisfies, as clients write them: *, 1, 1.0, 1.x, ~1, ^1.0.0, >=1.0. */
const OUR_VERSION = /^(?:[*x]|(?:[~^=]|[<>]=)? ?v?1(?:\.[0*x]){0,2})$/i;
const ACCEPTS_JSON = /\*\/\*|application\/(?:\*|json|x-ndjson)/i;

export const bodyOf = ({ body }: FastifyRequest) => (Buffer.isBuffer(body) ? body : NO_BODY);

/** Whether a trusted proxy has passed on a request without saying whose it is. `ip` is then text from a header. */
export const isUnnamed = ({ ip }: FastifyRequest) => !isIP(ip);

export function addressOf(request: FastifyRequest): string {
  return plainAddress(isUnnamed(request) ? (request.socket.remoteAddress ?? 'unknown') : request.ip);
}

export function checkHeaders(request: FastifyRequest, repliesWithText: boolean): void {
  const { accept, 'content-md5': md5, 'accept-version': wanted, 'api-version': stated } = request.headers;
  const ranges = String(wanted ?? stated ?? '*').split('||');
  if (!ranges.some((range) => OUR_VERSION.test(range.trim())))
    throw new Refusal(400, 'InvalidVersion', `this server has only version ${API_VERSION} of the API`);
  if (accept && !repliesWithText && !ACCEPTS_JSON.test(accept))
    throw new Refusal(406, 'InvalidHeader', 'the Accept header must allow application/json');
  if (md5 !== undefined && md5 !== createHash('md5').update(bodyOf(request)).digest('base64'))
    throw new Refusal(400, 'InvalidHeader', 'the Content-MD5 header does not match the body');
}

export function readPath({ params }: FastifyRequest): { guid: string; uuid: string; name: string } {
  const given = params as { guid?: string; uuid?: string; name?: string };
  const guid = given.guid === undefined ? '' : normalizeGuid(given.guid);
  const uuid = given.uuid === undefined ? '' : normalizeUuid(given.uuid);
  const name = given.name === undefined ? '' : normalizeOperatorName(given.name);
  if (guid === undefined) throw notFound('a GUID has 32 hex digits, so the card');
  if (uuid === undefined) throw notFound('the path holds no valid UUID, so the resource');
  if (name === undefined) throw notFound('the path holds no valid name, so the operator');
  return { guid, uuid, name };
}

/** A field that is null counts as left out. */
function parseBody(body: Buffer): Record<string, unknown> {
  if (body.length === 0) return {};
  let value: unknown;
  try {
    value = parseJson(new TextDecoder('utf-8', { fatal: true }).decode(body), 'the body');
  } catch (error) {
    throw new Refusal(400, 'BadRequest', messageOf(error));
  }
  if (isRecord(value)) return Object.fromEntries(Object.entries(value).filter(([, field]) => field !== null));
  throw new Refusal(400, 'BadRequest', 'the body must be a JSON object');
}

/** Zod's messages give the rule and never the value, which could be a PIN. */
function refuseInput(issues: z.core.$ZodIssue[], input: Record<string, unknown>): Refusal {
  const errors = issues.slice(0, MAX_REPORTED_FIELDS).map(({ path, message }) => {
    const field = path.map(String).join('.').slice(0, 64);
    return input[String(path[0])] === undefined
      ? { field, code: 'MissingParameter', message: `${field} is required` }
      : { field, code: 'InvalidArgument', message: `${field}: ${message}` };
  });
  // The specification has InvalidArgument for a card that lacks a field.
  const onlyMissing = errors.every(({ code }) => code === 'MissingParameter');
  const isCard = errors.some(({ field }) => ['guid', 'cn_uuid', 'pin', 'pubkeys'].includes(field));
  const message = errors.map((error) => error.message).join('; ');
  return new Refusal(409, onlyMissing && !isCard ? 'MissingParameter' : 'InvalidArgument', message, {
    errors,
  });
}

/** As in Triton, a parameter may come in the query or the body, and unknown ones are ignored. */
export function readInput<Input>(request: FastifyRequest, schema: z.ZodType<Input>): Input {
  const query = Object.entries(request.query as Record<string, unknown>).map(
    ([name, value]) => [name.replace(/\[\]$/, ''), value] as const,
  );
  const input = { ...Object.fromEntries(query), ...parseBody(bodyOf(request)) };
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  throw refuseInput(result.error.issues, input);
}
