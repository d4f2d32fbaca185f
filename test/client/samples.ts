import { keySigner } from '../../src/protocol/signature.js';
import { signingKey } from '../support/signing-keys.js';

export const GUID = '0123456789ABCDEF0123456789ABCDEF';
export const NODE = '01234567-89ab-cdef-0123-456789abcdef';
export const PIN = 'pin-7391';
export const CARD = {
  guid: GUID,
  cn_uuid: NODE,
  pubkeys: { '9a': 'a', '9d': 'd', '9e': 'e' },
  attested: false,
  created: '2026-01-01T00:00:00.000Z',
  recovery_tokens: [],
};

/** A signer that counts its `uses`, as each one is a card operation. */
export function countingSigner() {
  const inner = keySigner(signingKey());
  const signer = {
    ...inner,
    uses: 0,
    sign(data) {
      signer.uses++;
      return inner.sign(data);
    },
  };
  return signer;
}

/** A clock that is `offset` milliseconds off, and whose `pauses` are recorded instead of waited for. */
export function skewedClock(offset = 0) {
  const clock = {
    offset,
    pauses: [],
    now: () => Date.now() + clock.offset,
    sleep: async (milliseconds) => void clock.pauses.push(milliseconds),
  };
  return clock;
}

export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('the call succeeded')),
    (error) => error,
  );

export const TRANSITION = {
  id: 7,
  name: 'stage',
  recovery_configuration: NODE,
  state: 'running',
  concurrency: 10,
  forced: false,
  created: CARD.created,
  total: 200,
  waiting: 90,
  working: 8,
  done: 100,
  failed: 1,
  silent: 1,
};
