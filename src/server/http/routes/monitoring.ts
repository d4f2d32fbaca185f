import { z } from 'zod';
import { VERSION } from '../../../common/package.js';
import { type Health, healthSchema } from '../../../protocol/schemas/common.js';
import { openApiDocument } from '../openapi.js';
import { defineRoute, type Route } from '../route.js';

const HEALTHY: Health = { status: 'ok', version: VERSION };
const open = { method: 'GET', credentials: ['public'], quiet: true } satisfies Partial<Route>;

export function monitoringRoutes(allRoutes: () => Route[]): Route[] {
  let document: object | undefined;
  return [
    defineRoute({
      ...open,
      name: 'Health',
      summary: 'Whether the process answers',
      paths: ['/health', '/ping'],
      lane: 'none',
      replies: { 200: healthSchema },
      handle: () => Promise.resolve({ body: HEALTHY }),
    }),
    defineRoute({
      ...open,
      name: 'Readiness',
      summary: 'Whether a PIN can be released now',
      paths: ['/ready'],
      lane: 'none',
      replies: { 200: healthSchema },
      async handle({ services }) {
        await services.readiness.require();
        return { body: HEALTHY };
      },
    }),
    defineRoute({
      ...open,
      name: 'Metrics',
      summary: 'Metrics for Prometheus',
      paths: ['/metrics'],
      lane: 'metrics',
      replies: { 200: 'text' },
      handle: async ({ services: { metrics } }) => ({
        headers: { 'Content-Type': metrics.registry.contentType },
        text: await metrics.registry.metrics(),
      }),
    }),
    defineRoute({
      ...open,
      name: 'OpenApi',
      summary: 'This document',
      paths: ['/openapi.json'],
      replies: { 200: z.looseObject({ openapi: z.string() }) },
      handle: () => Promise.resolve({ body: (document ??= openApiDocument(allRoutes())) }),
    }),
  ];
}
