import { explain } from '../../common/errors.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import type { NodeCard } from '../card/node-card.js';
import type { NodeContext, ServerContext } from '../context.js';
import { claimOf } from './claim.js';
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
  const active = target.hold ? { kept: true } : { active: target.active.tokenUuid };
  const outcome = error
    ? { error: error.slice(0, MAX_REPORTED_ERROR) }
    : { ...active, staged: target.staged?.tokenUuid };
  const options = { signer: card.signer, signal: context.signal };
  await (await context.api()).reportState(card.guid, { version: target.version, ...outcome }, options);
}

/** `mustAskAgain` if a volume turned out to be further on than its eboxes showed. */
async function convergeAll(context: NodeContext, volumes: Volume[], volumeKeys: VolumeKeys) {
  const { inspected, failures } = await inspectAll(volumes);
  const managed = inspected.filter(isManaged);
  if (managed.length === 0) throw failures[0] ? failures[0].error : noVolumes();
  const states = managed.map(({ state }) => state);
  const card = await volumeKeys.presentCard(states.flatMap(eboxesOf));
  const target = await fetchTarget(context, card, claimOf(states, card.guid), { renew: true });
  const converger = new Converger(context, volumeKeys, card);
  const result = { card, target, changed: [] as Volume[], failures, mustAskAgain: false };
  const behind = managed.filter(({ state }) => !isAtTarget(state, card.guid, target));
  const unfinished = await forEachVolume(behind, async ({ volume, state }) => {
    context.signal?.throwIfAborted();
    const working = await volumeKeys.keyFrom(card, volume, state);
    if (await converger.hasMovedOn(volume, state, working, target)) result.mustAskAgain = true;
    else await converger.converge(volume, working, target);
    result.changed.push(volume);
  });
  failures.push(...unfinished);
  return result;
}

/** One round: brings every volume to the state that the server wants, and then reports. See `target.hold`. */
export function sync(context: NodeContext, volumes: Volume[]): Promise<SyncResult> {
  return context.lock(async () => {
    const volumeKeys = new VolumeKeys(context);
    const first = await convergeAll(context, volumes, volumeKeys);
    const last = first.mustAskAgain ? await convergeAll(context, volumes, volumeKeys) : first;
    const { card, target, failures } = last;
    if (target.hold?.keep !== 'all' && !last.mustAskAgain) await report(context, card, target, failures);
    return { card, target, changed: [...new Set([...first.changed, ...last.changed])], failures };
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
