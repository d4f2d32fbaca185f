// The way of every request: headers, credential, replay check, role, input, code, turn, handler, audit of a refusal, log.
import type { FastifyReply, FastifyRequest } from 'fastify';
import { explain, KbmError } from '../../common/errors.js';
import { normalizeGuid } from '../../protocol/identifiers.js';
import type { NewCard } from '../../protocol/schemas/cards.js';
import { actorOf, type Caller } from '../domain/callers/caller.js';
import { Refusal } from '../domain/errors.js';
import { LockedOut } from '../domain/release/gate.js';
import type { Services } from '../services.js';
import { CredentialCheck } from './authenticate.js';
import { checkCode, checkRole } from './authorize.js';
import { Traffic } from './limits/traffic.js';
import type { Visitor } from './limits/turns.js';
import { errorReply, refusalFor, send } from './reply.js';
import { addressOf, checkHeaders, readInput, readPath } from './request.js';
import type { Call, Reply, Route } from './route.js';

const MAX_LOGGED_PATH = 200;

interface Exchange {
  request: FastifyRequest;
  response: FastifyReply['raw'];
  route: Route | undefined;
  started: number;
  caller?: Caller;
}

const inputOf = (request: FastifyRequest, route: Route) => route.request && readInput(request, route.request);

function visitorOf({ request, response }: Exchange): Visitor {
  return {
    address: addressOf(request),
    hasLeft: () => response.writableEnded || !request.socket.writable,
    onceDone: (listener) => (response.closed ? listener() : void response.once('close', listener)),
  };
}

/** Only the message and the stack: a database error's other fields can quote a row. */
function describeFailure(error: unknown): string {
  const cause = error instanceof Refusal && error.cause ? error.cause : error;
  return cause instanceof Error && !(cause instanceof KbmError)
    ? (cause.stack ?? cause.message)
    : explain(cause);
}

export class Dispatcher {
  readonly #services: Services;
  readonly #credentialCheck: CredentialCheck;
  readonly #traffic: Traffic;
  readonly #waiting = new Set<AbortController>();
  readonly #running = new Set<Promise<void>>();

  constructor(services: Services) {
    this.#services = services;
    this.#credentialCheck = new CredentialCheck(services);
    this.#traffic = new Traffic(services);
    services.stopping.addEventListener('abort', () => {
      for (const controller of this.#waiting) controller.abort();
    });
  }

  serve(route: Route, request: FastifyRequest, reply: FastifyReply): void {
    this.#answer(route, request, reply, (exchange) => this.#call(route, exchange));
  }

  /** For a request that reaches no route. */
  refuse(refusal: Refusal, request: FastifyRequest, reply: FastifyReply, headers = {}): void {
    for (const [name, value] of Object.entries<string>(headers)) reply.raw.setHeader(name, value);
    this.#answer(undefined, request, reply, () => Promise.reject(refusal));
  }

  /** Resolves once the handlers now running have returned, including those whose client has left. */
  async settle(): Promise<void> {
    await Promise.all(this.#running);
  }

  #answer(
    route: Route | undefined,
    request: FastifyRequest,
    reply: FastifyReply,
    produce: (exchange: Exchange) => Promise<Reply>,
  ): void {
    reply.hijack();
    const exchange: Exchange = { request, response: reply.raw, route, started: performance.now() };
    const running = produce(exchange)
      .catch((error: unknown) => this.#handleFailure(exchange, error))
      .then((answer) => this.#finish(exchange, answer))
      .catch((error: unknown) => {
        this.#logFailure(exchange, error);
        exchange.response.destroy();
      })
      .then(() => void this.#running.delete(running));
    this.#running.add(running);
  }

  async #call(route: Route, exchange: Exchange): Promise<Reply> {
    const { request } = exchange;
    checkHeaders(request, Object.values(route.replies).includes('text'));
    const { guid, uuid, name } = readPath(request);
    const visitor = visitorOf(exchange);
    const { signer, newCard } = await this.#traffic.check(route, visitor, () =>
      this.#identify(route, request, guid),
    );
    const services = this.#services;
    exchange.caller = signer;
    if (signer.signature && !route.admitsItself) await services.ledger.admit(signer, () => undefined);
    checkRole(signer, route);
    // Before the code, so that a slip in the input does not use one up.
    const input = newCard ?? inputOf(request, route);
    const caller = await checkCode(services, request, route, signer);
    const call: Call<unknown> = {
      services,
      caller,
      guid,
      uuid,
      name,
      input,
      change: (work) => services.ledger.change(caller, work),
      signal: () => this.#signal(exchange),
      hasLeft: visitor.hasLeft,
      inTurn: (work) => this.#traffic.publicReads.inTurn(visitor, work),
    };
    return this.#traffic.answer(route, visitor, () => route.handle(call));
  }

  async #identify(route: Route, request: FastifyRequest, guid: string) {
    // Only here does input come before the credential: the key to check it with is in the body.
    const newCard = route.credentials.includes('new-card') ? (inputOf(request, route) as NewCard) : undefined;
    return { signer: await this.#credentialCheck.authenticate(request, { route, guid, newCard }), newCard };
  }

  #signal({ response }: Exchange): AbortSignal {
    if (this.#services.stopping.aborted || response.closed) return AbortSignal.abort();
    const controller = new AbortController();
    this.#waiting.add(controller);
    response.once('close', () => {
      this.#waiting.delete(controller);
      controller.abort();
    });
    return controller.signal;
  }

  async #handleFailure(exchange: Exchange, error: unknown): Promise<Reply> {
    const { request, route, caller } = exchange;
    let refusal = refusalFor(error);
    if (refusal.status === 500 || refusal.cause) this.#logFailure(exchange, error);
    // The specification has a code of its own for this one route.
    if (refusal.status === 401 && route?.credentials.includes('new-card'))
      refusal = new Refusal(401, 'NotAuthorized', refusal.message, refusal.extra);
    // A deleted card that still asks for its PIN is worth a record too.
    const isStranger = refusal.status === 404 && !caller && request.headers.authorization !== undefined;
    const isDenied = [401, 403].includes(refusal.status) || refusal.code === 'NotAuthorized';
    // Asking for a code is a step of the usual exchange, and a wrong one has a record of its own.
    const isAboutCode = ['CodeRequired', 'CodeWrong'].includes(refusal.extra.reason ?? '');
    if (route && (isStranger || (isDenied && !isAboutCode))) {
      const who: Caller = { kind: 'anonymous', address: addressOf(request), requestId: request.id };
      const subject = normalizeGuid((request.params as { guid?: string }).guid ?? '') ?? null;
      const detail = { route: route.name, why: refusal.message, signed_as: caller && actorOf(caller) };
      const { lockouts, refusals } = this.#services;
      const recorded =
        refusal instanceof LockedOut
          ? lockouts.record(who, caller, refusal.guid, route.name)
          : refusals.record(who, subject, detail);
      await recorded.catch((failure: unknown) => this.#logFailure(exchange, failure));
    }
    return errorReply(refusal);
  }

  async #finish(exchange: Exchange, answer: Reply): Promise<void> {
    const { request, response, route, caller } = exchange;
    const { clock, log, metrics, stopping } = this.#services;
    const status = answer.status ?? 200;
    if (!caller?.signature && request.headers.authorization !== undefined) {
      await this.#credentialCheck
        .burn(request, status < 400)
        .catch((error: unknown) => this.#logFailure(exchange, error));
    }
    const elapsedMs = performance.now() - exchange.started;
    metrics.observe(route?.name ?? 'none', status, elapsedMs / 1000);
    // Neither headers nor the query nor a body: each can hold a secret.
    const entry = {
      request_id: request.id,
      method: request.method,
      path: request.url.split('?', 1)[0]?.slice(0, MAX_LOGGED_PATH),
      status,
      ms: Math.round(elapsedMs),
      address: caller?.address ?? addressOf(request),
      actor: caller && actorOf(caller),
      error: status >= 400 ? answer.body : undefined,
    };
    log[route?.quiet && status < 400 ? 'debug' : 'info'](entry, 'request');
    if (stopping.aborted) response.setHeader('Connection', 'close');
    await send(response, answer, { requestId: request.id, now: clock.now(), elapsedMs });
  }

  #logFailure({ request }: Exchange, error: unknown): void {
    this.#services.log.error({ request_id: request.id }, describeFailure(error));
  }
}
