import { hasCode } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { VolumeKeys } from '../keys/volume-keys.js';

export type UnlockResult = { volume: Volume } & (
  | { outcome: 'opened' | 'already open' | 'checked' }
  | { outcome: 'failed'; error: unknown }
);

/** False for a wrong key. Trying costs no more than asking first would. */
export async function tryToOpen(volume: Volume, key: Buffer): Promise<boolean> {
  try {
    await volume.open(key);
    return true;
  } catch (error) {
    if (hasCode(error, 'WrongKey')) return false;
    throw error;
  }
}

async function unlockOne(volumeKeys: VolumeKeys, volume: Volume, check: boolean): Promise<UnlockResult> {
  try {
    const state = await volume.inspect();
    if (check) {
      await volumeKeys.keyOf(volume, state);
      return { volume, outcome: 'checked' };
    }
    if (await volume.isOpen()) return { volume, outcome: 'already open' };
    await volumeKeys.firstKey(volume, state, (key) => tryToOpen(volume, key));
    return { volume, outcome: 'opened' };
  } catch (error) {
    return { volume, outcome: 'failed', error };
  }
}

/** One volume's failure does not stop the rest. With `check`, keys are tested and nothing is opened. */
export function unlock(
  context: NodeContext,
  volumes: Volume[],
  { check = false } = {},
): Promise<UnlockResult[]> {
  return context.lock(async () => {
    const volumeKeys = new VolumeKeys(context);
    const results: UnlockResult[] = [];
    for (const volume of volumes) results.push(await unlockOne(volumeKeys, volume, check));
    return results;
  });
}

export function fetchKey(context: NodeContext, volume: Volume): Promise<Buffer> {
  return context.lock(async () => (await new VolumeKeys(context).keyOf(volume, await volume.inspect())).key);
}
