import { expect, it } from 'vitest';
import { normalizeGuid, normalizeUuid } from '../../src/protocol/identifiers.js';

const GUID = '0123456789ABCDEF0123456789ABCDEF';
const UUID = '01234567-89ab-cdef-0123-456789abcdef';

it.each([GUID, GUID.toLowerCase(), UUID, ` {${UUID.toUpperCase()}}\r\n`])('reads %j', (text) => {
  expect([normalizeGuid(text), normalizeUuid(text)]).toEqual([GUID, UUID]);
});

it.each(['', GUID.slice(1), `${GUID}0`, GUID.replace('F', 'G'), UUID.replace('-', ''), `{${UUID}`])(
  'refuses %j',
  (text) => {
    expect([normalizeGuid(text), normalizeUuid(text)]).toEqual([undefined, undefined]);
  },
);
