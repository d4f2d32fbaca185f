import { randomUUID } from 'node:crypto';
import type { RequestListener } from 'node:http';
import fastify from 'fastify';
import { networkMatcher, sourceOf } from '../../common/networks.js';
import { hasCode } from '../../common/errors.js';
import { notFound, Refusal } from '../domain/errors.js';
import type { Services } from '../services.js';
import { Dispatcher } from './dispatch.js';
import { Allowance } from './limits/allowance.js';
import { shed } from './limits/turns.js';
import { forwardingScreen } from './proxies.js';
import { MAX_BODY_BYTES } from './reply.js';
import { addressOf } from './request.js';
import type { Route } from './route.js';

/** These cost no more than headers may, and are never turned away: an approval or a registration is among them. */
const SMALL_BODY_BYTES = 16 * 1024;
/** Of the larger ones that are in progress. */
const BODY_BYTES = { each: 32 * 1024 * 1024, total: 128 * 1024 * 1024 };

export interface App {
  listener: RequestListener;
  /** Resolves once the handlers now running have returned. */
  settle(): Promise<void>;
}

/** HEAD is for public routes only: elsewhere it would release a secret to nobody, and audit that. */
const methodsOf = ({ method, credentials }: Route) =>
  method === 'GET' && credentials.includes('public') ? ['GET', 'HEAD'] : [method];

/** Fastify's own failures, which all come of a request that it could not read. */
function unreadable(error: unknown): Refusal {
  return hasCode(error, 'FST_ERR_CTP_BODY_TOO_LARGE')
    ? new Refusal(413, 'BadRequest', `the body is larger than the limit of ${MAX_BODY_BYTES} bytes`)
    : new Refusal(400, 'BadRequest', "the request's path, Content-Type or body cannot be read");
}

export async function buildApp(services: Services, routes: Route[]): Promise<App> {
  const dispatcher = new Dispatcher(services);
  const { trustedProxies } = services.settings;
  const app = fastify({
    bodyLimit: MAX_BODY_BYTES,
    exposeHeadRoutes: false,
    genReqId: () => randomUUID(),
    trustProxy: trustedProxies.length > 0 && networkMatcher(trustedProxies),
    routerOptions: { ignoreTrailingSlash: true },
    frameworkErrors: (error, request, reply) => dispatcher.refuse(unreadable(error), request, reply),
  });
  // Signatures and checksums are of the bytes as they came.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));
  const bodies = new Allowance(BODY_BYTES);
  app.addHook('onRequest', (request, reply, proceed) => {
    const { 'content-length': length = 0, 'transfer-encoding': isChunked } = request.headers;
    const bytes = isChunked ? MAX_BODY_BYTES : Math.min(Number(length), MAX_BODY_BYTES);
    if (bytes <= SMALL_BODY_BYTES) return proceed();
    const source = sourceOf(addressOf(request));
    if (bodies.isUsedUp(source))
      return dispatcher.refuse(shed(services, 'too many large bodies are arriving'), request, reply);
    reply.raw.once('close', bodies.hold(source, bytes));
    proceed();
  });
  app.setErrorHandler((error, request, reply) => dispatcher.refuse(unreadable(error), request, reply));
  app.setNotFoundHandler((request, reply) => dispatcher.refuse(notFound('the route'), request, reply));

  const allowed = new Map<string, string[]>();
  for (const route of routes) {
    for (const url of route.paths) {
      const method = methodsOf(route);
      allowed.set(url, [...(allowed.get(url) ?? []), ...method]);
      app.route({ method, url, handler: (request, reply) => dispatcher.serve(route, request, reply) });
    }
  }
  for (const [url, methods] of allowed) {
    const Allow = methods.join(', ');
    const refusal = new Refusal(405, 'BadRequest', `the method is not allowed here: use ${Allow}`);
    app.route({
      method: app.supportedMethods.filter((method) => !methods.includes(method)),
      url,
      handler: (request, reply) => dispatcher.refuse(refusal, request, reply, { Allow }),
    });
  }
  await app.ready();
  const screen = await forwardingScreen(services);
  return {
    listener(request, response) {
      screen(request);
      app.routing(request, response);
    },
    settle: () => dispatcher.settle(),
  };
}
