import { toError } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import { type UnlockResult, unlock } from './unlock.js';
import type { BootContext } from './key-broker.js';
import { isWorthWaitingFor, retryDelay, whenTimeIsUp } from './waiting.js';

/**
 * Unlocks the volumes, trying again for up to `timeout` seconds (0 is for ever) where that may help.
 * `find` is asked each round, and throws VolumeNotFound while the volumes have yet to appear.
 */
export async function openOnce(
  context: BootContext,
  find: () => Promise<Volume[]>,
  timeout: number,
): Promise<UnlockResult[]> {
  const results = new Map<string, UnlockResult>();
  const mayMend = (result: UnlockResult | undefined) =>
    !result || (result.outcome === 'failed' && isWorthWaitingFor(result.error));
  let absence: Error | undefined;
  const over = new AbortController();
  const signal = AbortSignal.any([over.signal, context.signal]);
  whenTimeIsUp(context.clock, timeout, signal, () => over.abort());
  try {
    for (let failures = 0; ; failures++) {
      const found = await find().catch(toError);
      absence = found instanceof Error ? found : undefined;
      if (absence && !isWorthWaitingFor(absence)) break;
      const left = (found instanceof Error ? [] : found).filter(({ name }) => mayMend(results.get(name)));
      const lock: BootContext['lock'] = (job) => context.lock(job, signal);
      const round = left.length > 0 ? await unlock({ ...context, lock }, left) : [];
      for (const result of round) results.set(result.volume.name, result);
      if (!absence && !round.some(mayMend)) break;
      await context.clock.sleep(retryDelay(failures), signal).catch(() => undefined);
      if (signal.aborted) break;
    }
    context.signal.throwIfAborted();
    if (absence) throw absence;
    return [...results.values()];
  } finally {
    over.abort();
  }
}
