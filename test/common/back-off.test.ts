import { expect, it } from 'vitest';
import { backOff, jitter } from '../../src/common/back-off.js';

const DELAYS = { first: 250, longest: 1500 };
const [lowest, highest] = [0, 255].map((byte) => (length) => Buffer.alloc(length, byte));

it('doubles up to the longest delay, however many failures there were', () => {
  expect([0, 1, 2, 3, 5000].map((earlier) => backOff(DELAYS, earlier))).toEqual([250, 500, 1000, 1500, 1500]);
});

it('takes off up to half at random, or as much as is asked', () => {
  expect([lowest, highest].map((random) => backOff(DELAYS, 9, random))).toEqual([750, 1500]);
  expect([lowest, highest].map((random) => jitter(300, random, 0.8))).toEqual([240, 300]);
});
