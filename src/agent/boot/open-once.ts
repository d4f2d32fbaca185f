import type { Volume } from '../../volume/volume.js';
import { type UnlockResult, unlock } from './unlock.js';
import type { BootContext } from './key-broker.js';
import { isWorthWaitingFor, retryDelay, whenTimeIsUp } from './waiting.js';

/** Unlocks the volumes, trying again for up to `timeout` seconds (0 is for ever) where that may help. */
export async function openOnce(
  context: BootContext,
  volumes: Volume[],
  timeout: number,
): Promise<UnlockResult[]> {
  const results = new Map<Volume, UnlockResult>();
  const over = new AbortController();
  const signal = AbortSignal.any([over.signal, context.signal]);
  whenTimeIsUp(context.clock, timeout, signal, () => over.abort());
  try {
    for (let left = volumes, failures = 0; left.length > 0 && !signal.aborted; failures++) {
      const round = await unlock({ ...context, lock: (job) => context.lock(job, signal) }, left);
      for (const result of round) results.set(result.volume, result);
      left = round
        .filter((each) => each.outcome === 'failed' && isWorthWaitingFor(each.error))
        .map(({ volume }) => volume);
      if (left.length > 0) await context.clock.sleep(retryDelay(failures), signal).catch(() => undefined);
    }
    context.signal.throwIfAborted();
    return [...results.values()];
  } finally {
    over.abort();
  }
}
