import { expect, it } from 'vitest';
import { describeObstacle } from '../../../src/agent/initramfs/obstacle.js';
import { KbmError } from '../../../src/common/errors.js';

it.each([
  ['NoCard', false, /^waiting for the card: cause\. If it is lost/],
  ['ServerUnreachable', false, /^waiting for the network: /],
  ['ServerUnreachable', true, /^waiting for the server: cause$/],
  ['ServiceUnavailable', false, /^waiting for the server: cause$/],
  ['RequestDenied', true, /^will try again, but cause\. Next step\.$/],
])('describes %s, with an address: %s', (code, isOnline, line) => {
  expect(describeObstacle(new KbmError(code, 'cause', { hint: 'Next step.' }), () => isOnline)).toMatch(line);
});
