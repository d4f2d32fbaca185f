// What one server's clock is worth, beside the clocks that servers have shown before.
import { TOLERANCE_MS } from '../../store/clocks.js';
import type { ClockRow } from '../../store/tables.js';

/** A running server notes its clock this often. */
export const BEAT_MS = 10_000;
/** A clock that has missed this many beats is no longer any server's. */
const GONE_AFTER_BEATS = 3;

export interface Reckoning {
  /** Lived time: it passes only while a server runs, and setting a clock does not move it. */
  lived: number;
  /** How far this server's clock is ahead of the trusted one. */
  ahead: number;
  /** How long it is since any server showed the trusted clock. */
  untrustedFor: number;
  /** This clock disagrees with the trusted one, so this server erases no record. */
  isHeld: boolean;
  /** It is held, and another server may still be going by the trusted clock. It must not undo that one's work. */
  isOutvoted: boolean;
  /** How long it is since any server showed a clock that disagrees with this one. */
  agreedFor: number;
  /** What this clock reads, and what each that is remembered would read by now, earliest first. */
  readings: number[];
  /** What had expired by this time has expired whichever of them is right. */
  earliest: number;
}

/** Lived time, as the database has it. */
export const lastSeen = (clocks: ClockRow[]) => Math.max(0, ...clocks.map(({ seen }) => seen));

export function reckon(clocks: ClockRow[], lived: number, now: number): Reckoning {
  const lastTrusted = Math.max(...clocks.map(({ trusted }) => trusted ?? -Infinity));
  const trusted = clocks.find((clock) => clock.trusted === lastTrusted);
  const aheadOf = ({ skew }: ClockRow) => now - lived - skew;
  const disagrees = (clock: ClockRow) => Math.abs(aheadOf(clock)) > TOLERANCE_MS;
  const isHeld = trusted !== undefined && disagrees(trusted);
  const readings = [now, ...clocks.map(({ skew }) => lived + skew)].sort((a, b) => a - b);
  return {
    lived,
    ahead: trusted ? aheadOf(trusted) : 0,
    untrustedFor: lived - lastTrusted,
    isHeld,
    isOutvoted: isHeld && lived - lastTrusted < GONE_AFTER_BEATS * BEAT_MS,
    agreedFor: lived - Math.max(...clocks.filter(disagrees).map(({ seen }) => seen)),
    readings,
    earliest: Math.min(now, ...clocks.filter(disagrees).map(({ skew }) => lived + skew)),
  };
}
