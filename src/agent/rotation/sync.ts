import { explain } from '../../common/errors.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import type { NodeCard } from '../card/node-card.js';
import type { NodeContext, ServerContext } from '../context.js';
import { Converger, fetchTarget, isAtTarget, type Target } from './converge.js';
import { eboxesOf, VolumeKeys, notEnrolled, noVolumes } from '../keys/volume-keys.js';

const MAX_REPORTED_ERROR = 900;

export interface VolumeFailure {
  volume: Volume;
  error: unknown;
}

export interface Inspected {
  volume: Volume;
  state: VolumeState;
}

export interface SyncResult {
  card: NodeCard;
  target: Target;
  changed: Volume[];
  failures: VolumeFailure[];
}

/** Runs `job` on each in turn, and collects what fails. */
export async function forEachVolume<T extends { volume: Volume }>(
  items: T[],
  job: (item: T) => Promise<unknown>,
): Promise<VolumeFailure[]> {
  const failures: VolumeFailure[] = [];
  for (const item of items)
    await job(item).catch((error: unknown) => failures.push({ volume: item.volume, error }));
  return failures;
}

export async function inspectAll(
  volumes: Volume[],
): Promise<{ inspected: Inspected[]; failures: VolumeFailure[] }> {
  const inspected: Inspected[] = [];
  const failures = await forEachVolume(
    volumes.map((volume) => ({ volume })),
    async ({ volume }) => {
      const state = await volume.inspect();
      if (eboxesOf(state).length === 0) throw notEnrolled(volume, state);
      inspected.push({ volume, state });
    },
  );
  return { inspected, failures };
}

/** pivy's volumes are opened, and otherwise left as they are until somebody enrols them. */
export const isManaged = ({ state }: Inspected) => state.active !== undefined || state.staged !== undefined;

/**
 * Tells the server what is on the disks, which lets it expire the tokens that are not.
 * So a node counts as done only when every volume is.
 */
export async function report(
  context: ServerContext,
  card: NodeCard,
  target: Target,
  failures: VolumeFailure[],
): Promise<void> {
  const error = failures.map((failure) => `${failure.volume.name}: ${explain(failure.error)}`).join('; ');
  const outcome = error
    ? { error: error.slice(0, MAX_REPORTED_ERROR) }
    : { active: target.active.tokenUuid, staged: target.staged?.tokenUuid };
  const options = { signer: card.signer, signal: context.signal };
  await (await context.api()).reportState(card.guid, { version: target.version, ...outcome }, options);
}

/** One round: brings every volume to the state that the server wants, and then reports. */
export function sync(context: NodeContext, volumes: Volume[]): Promise<SyncResult> {
  return context.lock(async () => {
    const { inspected, failures } = await inspectAll(volumes);
    const managed = inspected.filter(isManaged);
    if (managed.length === 0) throw failures[0] ? failures[0].error : noVolumes();
    const volumeKeys = new VolumeKeys(context);
    const card = await volumeKeys.presentCard(managed.flatMap(({ state }) => eboxesOf(state)));
    const target = await fetchTarget(context, card, { renew: true });
    const converger = new Converger(context, volumeKeys, card);
    const changed: Volume[] = [];
    const behind = managed.filter(({ state }) => !isAtTarget(state, card.guid, target));
    const unfinished = await forEachVolume(behind, async ({ volume, state }) => {
      context.signal?.throwIfAborted();
      await converger.converge(volume, await volumeKeys.keyFrom(card, volume, state), target);
      changed.push(volume);
    });
    failures.push(...unfinished);
    await report(context, card, target, failures);
    return { card, target, changed, failures };
  });
}

/** Whether the volumes are still as `sync` left them. Reads the volumes and nothing else. */
export async function isStillInSync(
  volumes: Volume[],
  { card, target }: Pick<SyncResult, 'card' | 'target'>,
) {
  const { inspected, failures } = await inspectAll(volumes);
  return (
    failures.length === 0 &&
    inspected.filter(isManaged).every(({ state }) => isAtTarget(state, card.guid, target))
  );
}
