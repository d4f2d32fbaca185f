import type { Random } from './bytes.js';

/** In milliseconds. */
export interface Delays {
  first: number;
  longest: number;
}

/** Between `least` times the value and the value, so that a fleet does not come back all at once. */
export function jitter(value: number, random: Random, least = 0.5): number {
  return value * (least + (1 - least) * (random(2).readUInt16BE() / 0xffff));
}

/** The wait after a failure, which doubles with each of the `earlier` ones in a row. With `random`, it has jitter. */
export function backOff({ first, longest }: Delays, earlier: number, random?: Random): number {
  const delay = Math.min(first * 2 ** earlier, longest);
  return random ? jitter(delay, random) : delay;
}
