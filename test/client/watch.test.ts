import { HttpResponse, http } from 'msw';
import { setupServer } from 'msw/node';
import { afterAll, beforeAll, expect, it, vi } from 'vitest';
import { collect, KbmapiClient } from '../../src/client/client.js';
import { failureOf, GUID, NODE, skewedClock, TRANSITION } from './samples.js';

const network = setupServer();
beforeAll(() => network.listen({ onUnhandledRequest: 'error' }));
afterAll(() => network.close());

const PROGRESS = { event: 'PROGRESS', transition: TRANSITION, lagging: [] };
const FAILED = {
  event: 'NODE',
  cn_uuid: NODE,
  pivtoken: GUID,
  state: 'failed',
  error: 'disque plein \u2639',
};
const END = { ...PROGRESS, event: 'END', ok: true };
const lines = (...events) => events.map((event) => `${JSON.stringify(event)}\n`).join('');

/** Gives each of `streams` in turn, the last for ever, in pieces that split lines and characters. Undefined is a dead server. */
function watch(streams, options = {}) {
  const queries = [];
  network.resetHandlers(
    http.get('https://a.test/ping', () => HttpResponse.json({})),
    http.get('https://a.test/recovery_configs/*', ({ request }) => {
      const text = streams[Math.min(queries.push(new URL(request.url).search), streams.length) - 1];
      if (text === undefined) return HttpResponse.error();
      const pieces =
        Buffer.from(text)
          .toString('latin1')
          .match(/[^]{1,2}/g) ?? [];
      return new HttpResponse(ReadableStream.from(pieces.map((piece) => Buffer.from(piece, 'latin1'))));
    }),
  );
  const client = new KbmapiClient({ urls: ['https://a.test'], clock: skewedClock(), retries: 0 });
  return { queries, events: collect(client.watchTransition(NODE, {}, options)) };
}

it('reads events up to END, and passes over kinds that it does not know', async () => {
  const { events } = watch([lines(PROGRESS, { event: 'NEWS' }, FAILED, END, PROGRESS)]);
  expect(await events).toEqual([PROGRESS, FAILED, END]);
});

it('asks for the same transition again when the stream is cut, until a server is back', async () => {
  const onInterrupted = vi.fn();
  const { events, queries } = watch([lines(PROGRESS, END).slice(0, -20), undefined, undefined, lines(END)], {
    onInterrupted,
  });
  expect(await events).toEqual([PROGRESS, END]);
  expect(queries).toEqual(['?action=watch', ...Array(3).fill('?action=watch&id=7')]);
  expect(onInterrupted).toHaveBeenCalledOnce();
});

it.each([
  ['at once on a server that was never there', [undefined], 'ServerUnreachable', 1],
  ['in the end on one that does not come back', [lines(PROGRESS), undefined], 'ServerUnreachable', 46],
  ['at once on a line that is no event', [lines(PROGRESS, { event: 'END' })], 'BadReply', 1],
])('gives up %s', async (_, streams, code, requests) => {
  const { events, queries } = watch(streams);
  expect([(await failureOf(events)).code, queries.length]).toEqual([code, requests]);
});
