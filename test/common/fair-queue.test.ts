import { expect, it } from 'vitest';
import { FairQueue } from '../../src/common/fair-queue.js';
import { sourceOf } from '../../src/common/networks.js';

it('serves sources in turn and each in order, without what was deleted', () => {
  const queue = new FairQueue();
  for (const item of ['a1', 'a2', 'a3', 'b1', 'c1', 'c2']) queue.add(item[0], item);
  expect([queue.delete('a', 'a2'), queue.delete('a', 'a2'), queue.size]).toEqual([true, false, 5]);
  expect(Array.from({ length: 6 }, () => queue.shift())).toEqual(['a1', 'b1', 'c1', 'a3', 'c2', undefined]);
});

it.each([
  ['10.0.0.1', '10.0.0.1'],
  ['::ffff:10.0.0.1', '10.0.0.1'],
  ['2001:DB8:0:7:1:2:3:4', '2001:db8:0:7::/64'],
  ['2001:db8::7:1:2:3:4', '2001:db8:0:7::/64'],
  ['2001:db8::4', '2001:db8:0:0::/64'],
  ['fe80::1%eth0', 'fe80:0:0:0::/64'],
])('counts %s against %s', (address, source) => expect(sourceOf(address)).toBe(source));
