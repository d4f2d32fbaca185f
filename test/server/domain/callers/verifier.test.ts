import { Worker } from 'node:worker_threads';
import { expect, it, onTestFinished, vi } from 'vitest';
import { BoundedCache } from '../../../../src/common/bounded-cache.js';
import { formatSshKey } from '../../../../src/common/crypto/ssh-key.js';
import { keySigner } from '../../../../src/protocol/signature.js';
import { readSignature, verifySignature } from '../../../../src/protocol/signature-verify.js';
import { Verifier } from '../../../../src/server/domain/callers/verifier.js';
import { signDateOnly, softwareKey } from '../../../support/api.js';
import { until } from '../../../support/processes.js';
import { signingKey } from '../../../support/signing-keys.js';

async function signedBy(key) {
  const headers = await signDateOnly(keySigner(key), Date.now());
  return [readSignature({ method: 'GET', target: '/', headers }), formatSshKey(key)];
}

/** Its clock stands still, so every check falls in one busy second. */
async function busyVerifier(clock = { now: () => 0 }) {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const verifier = new Verifier({ clock, log: console, stopping: stop.signal });
  const asked = vi.spyOn(Worker.prototype, 'postMessage');
  const check = await signedBy(softwareKey());
  for (let count = 0; count < 100; count++) await verifier.verify(...check);
  await until(async () => (await verifier.verify(...check)) && asked.mock.calls.length > 0, 'the thread');
  return { verifier, asked: asked.mockClear(), stop };
}

it("gives a busy server's thread the same verdicts, each to its own request", async () => {
  const { verifier, asked } = await busyVerifier();
  const keys = [softwareKey(), softwareKey(), signingKey('ed25519')];
  const made = await Promise.all(keys.map(signedBy));
  const pairs = made.flatMap(([signed]) => keys.map((key) => [signed, key]));
  const verdicts = await Promise.all(
    pairs.map(([signed, key]) => verifier.verify(signed, formatSshKey(key))),
  );
  expect(asked.mock.calls.flat(2)).toHaveLength(pairs.length);
  expect(verdicts).toEqual(pairs.map(([signed, key]) => verifySignature(signed, key)));
  expect(verdicts.filter(Boolean).map(({ repeatable }) => repeatable)).toEqual([false, false, true]);
  await expect(verifier.verify(made[0][0], 'ssh-ed25519 AAAA')).rejects.toMatchObject({ code: 'BadKey' });
});

it('answers the checks that were with the thread when it ended', async () => {
  const { verifier, asked, stop } = await busyVerifier();
  const [signed, publicKey] = await signedBy(softwareKey());
  asked.mockImplementation(() => {});
  const verdicts = [publicKey, formatSshKey(softwareKey())].map((key) => verifier.verify(signed, key));
  stop.abort();
  expect((await Promise.all(verdicts)).map(Boolean)).toEqual([true, false]);
  expect(await verifier.verify(signed, publicKey)).toBeDefined();
});

it('starts another thread a minute after one has ended, and no sooner', async () => {
  let now = 0;
  const { verifier, asked } = await busyVerifier({ now: () => now });
  const check = await signedBy(softwareKey());
  const beBusy = () => Promise.all(Array.from({ length: 100 }, () => verifier.verify(...check)));
  await beBusy();
  await asked.mock.contexts[0].terminate();
  const listened = vi.spyOn(Worker.prototype, 'on');
  asked.mockClear();
  await beBusy();
  expect(listened).not.toHaveBeenCalled();
  now = 60_000;
  await until(async () => (await beBusy()).every(Boolean) && asked.mock.calls.length > 0, 'the next thread');
});

it('lets a full cache take in only some of what is new', () => {
  const computed = [];
  const cache = new BoundedCache(2, (key) => [computed.push(key)], { keepsOneIn: 2 });
  for (const key of 'abcabccba') cache.get(key);
  expect(computed.join('')).toBe('abcca');
});
