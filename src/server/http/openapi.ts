import { STATUS_CODES } from 'node:http';
import { z } from 'zod';
import { API_VERSION, errorSchema, NEXT_CURSOR_HEADER } from '../../protocol/schemas/common.js';
import { CODE_HEADER } from '../../protocol/signature.js';
import { leastRole } from './authorize.js';
import type { Credential, Route } from './route.js';

const SIGNED_WITH: Partial<Record<Credential, string>> = {
  card: 'the 9e key of the card in the path',
  'new-card': 'the 9e key in the body',
  token: 'an unexpired recovery token of the card in the path, as an HMAC key',
  operator: "an operator's key, or their token as an HMAC key",
};

function jsonSchema(schema: z.ZodType, io: 'input' | 'output') {
  const result = z.toJSONSchema(schema, { io });
  delete result.$schema;
  return result;
}

const asJson = (schema: object) => ({ 'application/json': { schema } });

function describeReply(route: Route, status: string, reply: Route['replies'][number]) {
  const description = STATUS_CODES[status];
  if (reply === 'empty') return { description };
  if (reply === 'text') return { description, content: { 'text/plain': { schema: { type: 'string' } } } };
  const isPaged = route.request instanceof z.ZodObject && 'cursor' in route.request.shape;
  const cursor = { description: "The next page's cursor, if there is one.", schema: { type: 'string' } };
  const headers = isPaged ? { [NEXT_CURSOR_HEADER]: cursor } : undefined;
  return { description, headers, content: asJson(jsonSchema(reply, 'output')) };
}

function describeAccess(route: Route): string | undefined {
  const sentences = [
    route.credentials.includes('operator') && `An operator needs at least the role ${leastRole(route)}.`,
    route.secondFactor && `An enrolled operator must give a code in the signed header ${CODE_HEADER}.`,
    route.managesOperators && "An operator's token is refused.",
    route.credentials.includes('trusted-network') && 'It may be sent unsigned from trustedNetworks.',
    route.credentials.includes('reporting-network') && 'It may be sent unsigned from reportingNetworks.',
  ];
  return sentences.filter(Boolean).join(' ') || undefined;
}

function describeOperation(route: Route, path: string, index: number) {
  const input = route.request && jsonSchema(route.request, 'input');
  const inBody = !['GET', 'DELETE'].includes(route.method);
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  const inQuery = Object.entries((!inBody && input?.properties) || {}).map(([name, schema]) => ({
    name,
    in: 'query',
    required: input?.required?.includes(name) ?? false,
    schema,
  }));
  const replies = Object.entries(route.replies).map(
    ([status, reply]) => [status, describeReply(route, status, reply)] as const,
  );
  return {
    operationId: index === 0 ? route.name : `${route.name}Alias${index}`,
    summary: route.summary,
    security: [
      ...route.credentials.filter((kind) => kind in SIGNED_WITH).map((kind) => ({ [kind]: [] })),
      ...(route.credentials.every((kind) => kind in SIGNED_WITH) ? [] : [{}]),
    ],
    description: describeAccess(route),
    parameters: [...inPath, ...inQuery],
    requestBody: inBody && input ? { required: Boolean(input.required), content: asJson(input) } : undefined,
    responses: {
      ...Object.fromEntries(replies),
      default: {
        description: 'A refusal or a failure',
        content: asJson({ $ref: '#/components/schemas/Error' }),
      },
    },
  };
}

export function openApiDocument(routes: Route[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    route.paths.forEach((path, index) => {
      const operations = (paths[path.replace(/:(\w+)/g, '{$1}')] ??= {});
      operations[route.method.toLowerCase()] = describeOperation(route, path, index);
    });
  }
  const schemes = Object.entries(SIGNED_WITH).map(
    ([name, key]) =>
      [
        name,
        { type: 'http', scheme: 'signature', description: `An HTTP Signature made with ${key}.` },
      ] as const,
  );
  return {
    openapi: '3.1.0',
    info: { title: 'KBMAPI', version: API_VERSION },
    paths,
    components: {
      schemas: { Error: jsonSchema(errorSchema, 'output') },
      securitySchemes: Object.fromEntries(schemes),
    },
  };
}
