import { hasCode } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { VolumeKeys } from '../keys/volume-keys.js';
import { recoveredKeyOf } from './recovered.js';

export type UnlockResult = { volume: Volume } & (
  | { outcome: 'opened' | 'already open' | 'checked' }
  | { outcome: 'failed'; error: unknown }
);

/** Opens the volume, apart from its mounts. Those wait for `mountAll`, so that a later one cannot hide an earlier one. */
export const beginOpening = (volume: Volume, key: Buffer, readOnly?: boolean) =>
  volume.loadKey?.(key) ?? volume.open(key, { readOnly });

/** Gives the failures by volume name. */
export async function mountAll(volumes: Volume[]): Promise<Map<string, unknown>> {
  const mountable = volumes.filter((volume) => volume.mountTogether !== undefined);
  try {
    return (await mountable[0]?.mountTogether?.(mountable)) ?? new Map();
  } catch (error) {
    return new Map(mountable.map(({ name }) => [name, error]));
  }
}

/** False for a wrong key. Trying costs no more than asking first would. */
async function tryToOpen(volume: Volume, key: Buffer): Promise<boolean> {
  try {
    await beginOpening(volume, key);
    return true;
  } catch (error) {
    if (hasCode(error, 'WrongKey')) return false;
    throw error;
  }
}

async function unlockOne(
  context: NodeContext,
  volumeKeys: VolumeKeys,
  volume: Volume,
  check: boolean,
): Promise<UnlockResult> {
  try {
    const state = await volume.inspect();
    if (check) {
      await volumeKeys.keyOf(volume, state);
      return { volume, outcome: 'checked' };
    }
    if (await volume.isOpen()) return { volume, outcome: 'already open' };
    const recovered = await recoveredKeyOf(context, volume);
    if (recovered) await beginOpening(volume, recovered).finally(() => recovered.fill(0));
    else await volumeKeys.firstKey(volume, state, (key) => tryToOpen(volume, key));
    return { volume, outcome: 'opened' };
  } catch (error) {
    return { volume, outcome: 'failed', error };
  }
}

/** One volume's failure does not stop the rest. With `check`, the card's keys are tested and nothing is opened. */
export function unlock(
  context: NodeContext,
  volumes: Volume[],
  { check = false } = {},
): Promise<UnlockResult[]> {
  return context.lock(async () => {
    const volumeKeys = new VolumeKeys(context);
    const results: UnlockResult[] = [];
    for (const volume of volumes) results.push(await unlockOne(context, volumeKeys, volume, check));
    const opened = results.filter(({ outcome }) => outcome === 'opened');
    const failures = await mountAll(opened.map(({ volume }) => volume));
    return results.map((result): UnlockResult => {
      const { volume } = result;
      return failures.has(volume.name)
        ? { volume, outcome: 'failed', error: failures.get(volume.name) }
        : result;
    });
  });
}

/** For another program to open the volume with. */
export function fetchKey(context: NodeContext, volume: Volume): Promise<Buffer> {
  return context.lock(
    async () =>
      (await recoveredKeyOf(context, volume)) ??
      (await new VolumeKeys(context).keyOf(volume, await volume.inspect())).key,
  );
}
