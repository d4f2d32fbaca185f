import { inspect } from 'node:util';
import { delay, HttpResponse, http } from 'msw';
import { setupServer } from 'msw/node';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { collect, KbmapiClient } from '../../src/client/client.js';
import { ApiError } from '../../src/client/errors.js';
import { CARD, countingSigner, failureOf, GUID, NODE, PIN, skewedClock } from './samples.js';

const [A, B] = ['https://a.test', 'https://b.test'];
const network = setupServer();
beforeAll(() => network.listen({ onUnhandledRequest: 'error' }));
afterEach(() => network.resetHandlers());
afterAll(() => network.close());

const json =
  (body, init = undefined) =>
  () =>
    HttpResponse.json(body, init);
const refusal = (status, code, more = {}) => json({ code, message: `${code} here`, ...more }, { status });
const pin = json({ ...CARD, pin: PIN });
const token = {
  uuid: NODE,
  pivtoken: GUID,
  recovery_configuration: NODE,
  created: '',
  token: 't',
  template: 't',
};
const dropped = () => HttpResponse.error();
const silent = () => delay('infinite');

/** A server that answers pings, and other requests with `replies` in turn, the last for ever. Returns those requests. */
function serve(url, ...replies) {
  const seen = [];
  network.use(
    http.get(`${url}/ping`, json({ status: 'ok' })),
    http.all(`${url}/*`, ({ request }) => {
      seen.push(request);
      return replies[Math.min(seen.length, replies.length) - 1](request);
    }),
  );
  return seen;
}

const down = (url, how) => network.use(http.all(`${url}/*`, how));

function setUp(options = {}) {
  const [signer, clock] = [countingSigner(), skewedClock()];
  return { signer, clock, client: new KbmapiClient({ urls: [A, B], signer, clock, ...options }) };
}

describe('failover', () => {
  it.each([
    ['drops connections', dropped],
    ['never answers', silent],
    ['gives 503', refusal(503, 'ServiceUnavailable')],
  ])('spends no signature on a server that %s, and then stays with the other', async (_, how) => {
    let visits = 0;
    down(A, () => (visits++, how()));
    serve(B, pin);
    const { client, signer } = setUp({ connectTimeout: 1000 });
    expect((await client.getPin(GUID)).pin).toBe(PIN);
    expect((await client.getPin(GUID)).pin).toBe(PIN);
    expect([visits, signer.uses]).toEqual([1, 2]);
  });

  it.each([
    ['drops the request', dropped],
    ['hangs on the request', silent],
    ['gives 500', refusal(500, 'InternalError')],
    ['gives a page of HTML', () => HttpResponse.html('<p>Welcome')],
  ])('signs afresh for the next server when one %s', async (_, how) => {
    const seen = [serve(A, how), serve(B, pin)];
    expect((await setUp({ requestTimeout: 1000 }).client.getPin(GUID)).pin).toBe(PIN);
    expect(new Set(seen.flat().map(({ headers }) => headers.get('x-nonce'))).size).toBe(2);
  });

  it('waits out a long poll, but not for a server that never answers', async () => {
    const state = { version: '2', active: token };
    down(A, silent);
    const seen = serve(B, () => delay(1500).then(json(state)));
    const { client } = setUp({ connectTimeout: 1000, requestTimeout: 1000 });
    expect(await client.getDesiredState(GUID, { version: '1', wait: 600 })).toEqual(state);
    expect(seen.map(({ url }) => new URL(url).search)).toEqual(['?version=1&wait=600']);
  });

  it('goes round again after growing pauses', async () => {
    const seen = serve(A, dropped, refusal(429, 'TooManyRequests'), pin);
    const { client, clock } = setUp({ urls: [A], random: (length) => Buffer.alloc(length, 255) });
    await client.getPin(GUID);
    expect([seen.length, clock.pauses]).toEqual([3, [250, 500]]);
  });

  it('names each server and why, and no secret, when all fail', async () => {
    const seen = serve(A, dropped);
    serve(
      B,
      json({ code: 'InternalError', message: 'broken' }, { status: 500, headers: { 'request-id': 'r-1' } }),
    );
    const error = await failureOf(setUp().client.createCard({ ...CARD, pin: PIN }));
    expect(error.code).toBe('ServerUnreachable');
    expect(error.message).toMatch(/a\.test: the connection.*b\.test: HTTP 500, broken, request r-1/);
    expect(seen).toHaveLength(3);
    expect(inspect(error, { depth: null, showHidden: true })).not.toMatch(/pin-7391|signature=/);
  });

  it('takes a refusal as final', async () => {
    const init = { status: 403, headers: { location: '/requests/1' } };
    const seen = [
      serve(A, json({ code: 'Held', message: 'wait\u001b[2J', reason: 'Why' }, init)),
      serve(B, pin),
    ];
    const error = await failureOf(setUp().client.getPin(GUID));
    expect(error).toBeInstanceOf(ApiError);
    expect(error).toMatchObject({ status: 403, code: 'Held', reason: 'Why', location: '/requests/1' });
    expect(error.message).toBe('wait\\u001b[2J');
    expect(seen.flat()).toHaveLength(1);
  });

  it("passes on a signer's error untouched, without another try", async () => {
    const seen = [serve(A, pin), serve(B, pin)];
    const thrown = [];
    const sign = async () => {
      thrown.push(Object.assign(new Error('the card is gone'), { code: 'ECONNRESET' }));
      throw thrown.at(-1);
    };
    const error = await failureOf(setUp().client.getPin(GUID, { signer: { ...countingSigner(), sign } }));
    expect(error).toBe(thrown[0]);
    expect([thrown.length, seen.flat().length]).toEqual([1, 0]);
  });

  it("ends with the reason of the caller's signal", async () => {
    const [stop, reason] = [new AbortController(), new Error('shutting down')];
    serve(A, () => (stop.abort(reason), silent()));
    const seen = serve(B, pin);
    expect(await failureOf(setUp().client.getPin(GUID, { signal: stop.signal }))).toBe(reason);
    expect(seen).toEqual([]);
  });
});

describe('a request that is not safe to repeat', () => {
  it.each([dropped, refusal(500, 'InternalError')])(
    'is sent once if it may have arrived (%#)',
    async (how) => {
      const seen = [serve(A, how), serve(B, json(token))];
      const error = await failureOf(setUp().client.createRecoveryToken(GUID));
      expect(error).toMatchObject({
        code: 'ServerUnreachable',
        hint: expect.stringContaining('may have taken effect'),
      });
      expect(seen.flat()).toHaveLength(1);
    },
  );

  it('moves on if it cannot have taken effect', async () => {
    down(A, dropped);
    serve(B, refusal(429, 'TooManyRequests'), json(token));
    expect(await setUp().client.createRecoveryToken(GUID)).toEqual(token);
  });
});

describe('a 404', () => {
  const notFound = refusal(404, 'ResourceNotFound');

  it('completes a DELETE whose first reply was lost, and no other', async () => {
    serve(A, dropped);
    serve(B, notFound);
    await setUp().client.deleteCard(GUID);
    down(A, dropped);
    expect(await failureOf(setUp().client.deleteCard(GUID))).toMatchObject({ status: 404 });
  });

  it('means "no such card" only when KBMAPI says it', async () => {
    serve(A, notFound, () => HttpResponse.text('Not Found', { status: 404 }));
    const { client, signer } = setUp({ urls: [A] });
    expect(await client.getCard(GUID)).toBeUndefined();
    expect((await failureOf(client.getCard(GUID))).code).toBe('BadReply');
    expect(signer.uses).toBe(0);
  });
});

describe('replies', () => {
  it('may have fields that we do not know', async () => {
    serve(A, json({ ...CARD, colour: 'blue' }, { status: 201 }), json(CARD));
    const { client } = setUp();
    expect(await client.createCard(CARD)).toEqual({ card: CARD, created: true });
    expect((await client.createCard(CARD)).created).toBe(false);
  });

  it('need hold no more of a card than a node acts on, beside its PIN', async () => {
    const needed = { guid: GUID, cn_uuid: NODE, pin: PIN };
    serve(A, json({ ...needed, pubkeys: 7, request: null }));
    expect(await setUp().client.getPin(GUID)).toEqual(needed);
  });

  it.each([
    ['a redirect', 'getPin', () => HttpResponse.redirect(`${B}/pivtokens/${GUID}/pin`, 307), 'redirects'],
    ['broken JSON', 'getPin', () => HttpResponse.text(`{"pin": ${PIN}`), 'not JSON'],
    ['no PIN', 'getPin', json(CARD), '"pin"'],
    ['an empty PIN', 'getPin', json({ ...CARD, pin: '' }), '"pin"'],
    ["another card's PIN", 'getPin', json({ ...CARD, guid: 'F'.repeat(32), pin: PIN }), 'another card'],
    ['a wrong type', 'getCard', json({ ...CARD, cn_uuid: [PIN] }), '"cn_uuid"'],
    ['too much', 'getCard', () => HttpResponse.text(' '.repeat(5_000_000)), 'larger than'],
  ])('are refused for %s', async (_, method, reply, reason) => {
    const seen = [serve(A, reply), serve(B, pin)];
    const error = await failureOf(setUp({ urls: [A] }).client[method](GUID));
    expect(error).toMatchObject({ code: 'BadReply', message: expect.stringContaining(reason) });
    expect(inspect(error, { depth: null })).not.toContain(PIN);
    expect(seen.flat()).toHaveLength(1);
  });
});

describe('lists', () => {
  const page = (guid, cursor) => json([{ ...CARD, guid }], { headers: cursor && { 'next-cursor': cursor } });
  const parameter = (name) => (request) => new URL(request.url).searchParams.get(name);

  it('go on from the same page on another server', async () => {
    serve(A, page('1', 'one'), dropped);
    const seen = serve(B, page('2', 'two'), page('3'));
    expect((await collect(setUp().client.listCards())).map(({ guid }) => guid)).toEqual(['1', '2', '3']);
    expect(seen.map(parameter('cursor'))).toEqual(['one', 'two']);
  });

  it('end if the pages never do', async () => {
    serve(A, page('1', 'same'));
    expect((await failureOf(collect(setUp().client.listCards()))).code).toBe('BadReply');
  });

  it('ask for many nodes in several requests, and for no nodes in none', async () => {
    const seen = serve(A, json([]));
    const cnUuids = Array.from(
      { length: 250 },
      (_, index) => NODE.slice(0, -3) + String(index).padStart(3, '0'),
    );
    await collect(setUp().client.listCards({ cnUuids: [] }));
    await collect(setUp().client.listCards({ cnUuids }));
    expect(seen).toHaveLength(3);
    expect(seen.map(parameter('cn_uuid')).join()).toBe(cnUuids.join());
  });
});

describe('arguments', () => {
  it.each(['ftp://a.test', 'https://a.test/api', `https://user:${PIN}@a.test`, 'https://', ''])(
    'refuse the URL %j',
    (url) => {
      expect(() => setUp({ urls: [url] })).toThrow(
        expect.objectContaining({ code: 'BadUrl', message: expect.not.stringContaining(PIN) }),
      );
    },
  );

  it('take a bare host for https', async () => {
    serve(A, pin);
    expect((await setUp({ urls: [' A.test/ '] }).client.getPin(GUID.toLowerCase())).pin).toBe(PIN);
  });

  it('cannot name another route', async () => {
    expect((await failureOf(setUp().client.deleteRecoveryToken(GUID, '..'))).code).toBe('InvalidArgument');
  });
});
