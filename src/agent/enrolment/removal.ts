// Taking kbm off some of a node's volumes, or off the whole node.
import { explain, hasCode, KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { VolumeKeys } from '../keys/volume-keys.js';
import { type Inspected, inspectAll, isManaged } from '../rotation/sync.js';
import { cardsNamedBy, findRegisteredCard, notRegistered } from './registration.js';

interface Removal {
  volume: Volume;
  /** For `forget`. */
  key?: Buffer | undefined;
  /** What opens the volume afterwards. */
  waysIn: string[];
}

/** A cut inside `forget` leaves a volume that shows no ebox, and still has the ebox and its key. */
const holdsOurs = (each: Inspected) => isManaged(each) || each.state.untidy;

async function inspectEach(volumes: Volume[]): Promise<Inspected[]> {
  const inspected: Inspected[] = [];
  for (const volume of volumes) inspected.push({ volume, state: await volume.inspect() });
  return inspected;
}

async function planRemoval(volumeKeys: VolumeKeys, volume: Volume, state: VolumeState): Promise<Removal> {
  const waysIn = await volume.otherWaysIn();
  if (waysIn.length > 0 || !volume.keepsOldEboxes || !isManaged({ volume, state })) return { volume, waysIn };
  try {
    return { volume, waysIn, key: (await volumeKeys.keyOf(volume, state)).key };
  } catch (error) {
    if (!hasCode(error, 'WrongKey')) throw error;
    // Unless a cut left it with a discarded key, its owner has changed the key.
    return { volume, waysIn: state.untidy ? [] : ['the key that it was last given'] };
  }
}

/** Has every key in hand before anything is written. The caller holds the lock. */
async function planRemovals(context: NodeContext, volumes: Volume[]): Promise<Removal[]> {
  const [volumeKeys, removals] = [new VolumeKeys(context), [] as Removal[]];
  for (const { volume, state } of (await inspectEach(volumes)).filter(holdsOurs))
    removals.push(await planRemoval(volumeKeys, volume, state));
  return removals;
}

const describeEffect = ({ volume, waysIn }: Removal) =>
  waysIn.length > 0
    ? `${volume.name} will open only with ${waysIn.join(', ')}`
    : `ALL DATA on ${volume.name} will be lost`;

async function carryOut(context: Pick<NodeContext, 'progress'>, removals: Removal[]): Promise<void> {
  // A dataset that is in use refuses, and had better do so first.
  const datasetsFirst = removals.toSorted((a, b) => Number(!a.key) - Number(!b.key));
  for (const { volume, key } of datasetsFirst) {
    await volume.forget(key);
    context.progress(`Removed the ebox of ${volume.name}`);
  }
}

export interface UnenrollOptions {
  /** Go on even where kbm's key is the volume's last. */
  loseData: boolean;
  confirm(question: string): Promise<void>;
}

/** Takes kbm's eboxes and keys off the volumes, and leaves the card and the server alone. Returns those that it changed. */
export async function unenroll(
  context: NodeContext,
  volumes: Volume[],
  options: UnenrollOptions,
): Promise<Volume[]> {
  async function plan(): Promise<Removal[]> {
    const removals = await planRemovals(context, volumes);
    const doomed = removals.filter(({ waysIn }) => waysIn.length === 0).map(({ volume }) => volume.name);
    if (options.loseData || doomed.length === 0) return removals;
    throw new KbmError(
      'LastKey',
      `nothing but kbm's key opens ${doomed.join(', ')}, so nothing was removed`,
      {
        hint: 'Give it a key of your own first, with cryptsetup luksAddKey or zfs change-key. To give up its data, add --lose-data.',
      },
    );
  }
  const draft = await context.lock(plan);
  if (draft.length === 0) return [];
  for (const removal of draft) context.progress(describeEffect(removal));
  await options.confirm(`Take kbm's key off ${plural(draft.length, 'volume')}?`);
  return context.lock(async () => {
    // The keys may have changed while the question was open.
    const removals = await plan();
    await carryOut(context, removals);
    return removals.map(({ volume }) => volume);
  });
}

export interface DecommissionOptions {
  /** Every volume that the node is known to have, whether it is being decommissioned or not. */
  known(): Promise<Volume[]>;
  confirm(question: string): Promise<void>;
}

/** Without its card's record, a volume that was left out would open only with the holders. */
async function refuseToStrand(guid: string, named: Volume[], known: Volume[]): Promise<void> {
  const others = (await withoutRepeats([...named, ...known])).filter((volume) => !named.includes(volume));
  const { inspected, failures } = await inspectAll(others);
  const stranded = [
    ...inspected.filter((each) => cardsNamedBy(each).includes(guid)).map(({ volume }) => volume.name),
    ...failures
      .filter(({ error }) => !hasCode(error, 'NotEnrolled'))
      .map(({ volume, error }) => `perhaps ${volume.name} (${explain(error)})`),
  ];
  if (stranded.length === 0) return;
  throw new KbmError('VolumesLeft', `deleting card ${guid} would strand ${stranded.join(', ')}`, {
    hint: "To take kbm off some volumes and keep the rest, use 'kbmadm unenroll'. To retire the whole node, name every volume.",
  });
}

/**
 * Takes the eboxes off the node's volumes and then deletes its card from the server. In that order, no cut
 * leaves an enrolled volume whose PIN is gone. Returns the card's GUID, or undefined if all was done before.
 */
export async function decommission(
  context: NodeContext,
  volumes: Volume[],
  options: DecommissionOptions,
): Promise<string | undefined> {
  const inspected = await inspectEach(volumes);
  const found = await findRegisteredCard(context, inspected);
  if (!found && inspected.some((each) => cardsNamedBy(each).length > 0)) throw notRegistered();
  if (!found) return undefined;
  const { card, record } = found;
  await refuseToStrand(card.guid, volumes, await options.known());
  const isOurs = (each: Inspected) => !isManaged(each) || cardsNamedBy(each).includes(card.guid);
  const ours = inspected.filter((each) => holdsOurs(each) && isOurs(each)).map(({ volume }) => volume);
  const api = await context.api();
  // A signed request, so that a server that would refuse the deletion says so while the volumes are whole.
  await api.listRecoveryTokens(card.guid, { signer: card.signer });
  for (const removal of await context.lock(() => planRemovals(context, ours)))
    context.progress(describeEffect(removal));
  await options.confirm(
    `Destroy the keys of ${plural(ours.length, 'volume')} and delete card ${card.guid} of node ${record.cn_uuid}?`,
  );
  await context.lock(async () => {
    await refuseToStrand(card.guid, volumes, await options.known());
    await carryOut(context, await planRemovals(context, ours));
    card.forgetPin();
    await api.deleteCard(card.guid, { signer: card.signer, comment: 'decommissioned' });
    context.handover?.erase('recovered');
  });
  return card.guid;
}
