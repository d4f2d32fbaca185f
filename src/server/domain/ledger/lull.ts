import { setImmediate as nextTurn } from 'node:timers/promises';

/** A turn of the event loop that is shorter than this did nothing. */
const EMPTY_TURN_MS = 0.1;
const PATIENCE_MS = 50;
/** On a slow machine no turn looks empty. */
const MOST_TURNS = 32;

/**
 * Resolves once the event loop has nothing else to do, or soon in any case. It gathers work into batches:
 * Node accepts one connection in a turn, so in a boot storm the next turn alone would bring a single request.
 */
export async function lull(): Promise<void> {
  const started = performance.now();
  for (let turn = 0, before = started; turn < MOST_TURNS; turn++) {
    await nextTurn();
    const now = performance.now();
    if (now - before < EMPTY_TURN_MS || now - started >= PATIENCE_MS) return;
    before = now;
  }
}
