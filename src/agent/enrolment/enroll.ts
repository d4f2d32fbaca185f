import { secretsEqual } from '../../common/bytes.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { decodeText } from '../../common/text.js';
import type { SealedKey, Volume, VolumeState } from '../../volume/volume.js';
import { noCard } from '../card/access.js';
import type { NodeContext } from '../context.js';
import { claimOf } from '../rotation/claim.js';
import { Converger, requireTarget, type Target } from '../rotation/converge.js';
import { inspectAll } from '../rotation/sync.js';
import { eboxesOf, isSameCard, VolumeKeys, type WorkingKey } from '../keys/volume-keys.js';
import { eboxSize } from '../keys/node-ebox.js';
import { provisionCard, requireRecoveryConfiguration } from './provision.js';

/** How an ebox fails that gives no key here. */
const USELESS_EBOX = ['WrongKey', 'WrongCard', 'CardUnknown', 'NoPrimary', 'DamagedEbox'];

export interface EnrollOptions {
  /** Start afresh, destroying what the volume holds. */
  format: boolean;
  /** What opens the volume today. Called only when it is needed; undefined if the user has none to give. */
  existingKey(volume: Volume): Promise<Buffer | undefined>;
  /** Throws unless the user agrees. */
  confirm(question: string): Promise<void>;
  /** The node's enrolled volumes. They are only read, to find whether the node is ahead of the server. */
  others?: Volume[] | undefined;
}

interface Plan {
  volume: Volume;
  state: VolumeState;
  format: boolean;
  /** Opens the volume; for a new file, the key to keep in it. */
  key?: Buffer | undefined;
}

/** The bytes as they are, as cryptsetup reads them, or else as the one line of text that an editor saved. */
async function acceptedKey(volume: Volume, given: Buffer): Promise<Buffer> {
  const line = Buffer.from(decodeText(given).replace(/\n+$/, ''));
  for (const key of line.equals(given) ? [given] : [given, line]) {
    if (key.length > 0 && (await volume.accepts(key))) return key;
  }
  throw new KbmError('WrongKey', `the key that was given does not open ${volume.name}`);
}

/** Every refusal that needs neither the card nor the server. */
async function plan(volume: Volume, options: EnrollOptions): Promise<Plan> {
  const state = await volume.inspect();
  if (options.format) return { volume, state, format: true };
  if (state.contents === 'blank' && !volume.canChangeKey) {
    return { volume, state, format: true, key: await options.existingKey(volume) };
  }
  if (state.contents !== 'encrypted') {
    throw new KbmError(
      'NotEncrypted',
      `${volume.name} cannot be enrolled as it is: it holds ${state.description}`,
      {
        hint: 'kbm needs LUKS2 or an encrypted dataset. --format makes one, and destroys what is there.',
      },
    );
  }
  if (eboxesOf(state).length > 0) return { volume, state, format: false };
  const given = await options.existingKey(volume);
  if (!given) {
    throw new KbmError(
      'KeyNeeded',
      `${volume.name} is encrypted, and enrolling it takes a key that opens it`,
      {
        hint: 'Give one with --key-file FILE, or run this at a terminal to type its passphrase.',
      },
    );
  }
  return { volume, state, format: false, key: await acceptedKey(volume, given) };
}

/** For a volume that has eboxes: the card's own, one left by a cut, or somebody else's. */
async function keyDespiteEboxes(
  { volumeKeys, converger }: Session,
  { volume, state }: Plan,
  options: EnrollOptions,
): Promise<WorkingKey> {
  const takeOver = () => options.confirm(`${volume.name} has an ebox that is not this card's. Replace it?`);
  let working: WorkingKey;
  try {
    working = await volumeKeys.keyOf(volume, state);
  } catch (error) {
    const given = hasCode(error, ...USELESS_EBOX) ? await options.existingKey(volume) : undefined;
    if (!given) throw error;
    const key = await acceptedKey(volume, given);
    if (state.active && !hasCode(error, 'WrongKey')) await takeOver();
    return { key };
  }
  const toKeep = volume.canChangeKey ? undefined : await options.existingKey(volume);
  if (toKeep && !secretsEqual(toKeep, working.key)) {
    throw new KbmError(
      'VolumeExists',
      `${volume.name} holds another key already, so the one that was given was not stored`,
      {
        hint: 'Name a new file.',
      },
    );
  }
  if (working.card && !isSameCard(working.card, converger.card.identity)) await takeOver();
  return working;
}

interface Session {
  volumeKeys: VolumeKeys;
  converger: Converger;
  target: Target;
  askServer(): Promise<Target>;
}

async function beginSession(context: NodeContext, volumes: Volume[]): Promise<Session> {
  const volumeKeys = new VolumeKeys(context);
  const converger = new Converger(context, volumeKeys, (await provisionCard(context)).card);
  const { card } = converger;
  async function askServer(): Promise<Target> {
    const states = (await inspectAll(volumes)).inspected.map(({ state }) => state);
    return requireTarget(context, card, claimOf(states, card.guid));
  }
  return { volumeKeys, converger, target: await askServer(), askServer };
}

async function reseal(session: Session, volume: Volume, state: VolumeState, working: WorkingKey) {
  const { converger } = session;
  if (await converger.hasMovedOn(volume, state, working, session.target))
    session.target = await session.askServer();
  await converger.converge(volume, working, session.target);
}

/** A real unlock: the ebox is read back from the volume and opened by the card, and the volume takes its key. */
async function proveUnlock(context: NodeContext, { converger }: Session, volume: Volume): Promise<void> {
  const volumeKeys = new VolumeKeys(context);
  volumeKeys.add(converger.card);
  await volumeKeys.keyOf(volume, { ...(await volume.inspect()), staged: undefined, foreign: [] });
}

function isUnchanged(before: VolumeState, now: VolumeState): boolean {
  return before.description === now.description && secretsEqual(before.active ?? '', now.active ?? '');
}

async function warnOfOtherKeys(
  context: Pick<NodeContext, 'progress'>,
  volume: Volume,
  before: WorkingKey,
): Promise<void> {
  if (!before.ebox && (await volume.otherWaysIn()).length === 0) {
    context.progress(`${volume.name} has room for one key, so the one that was given no longer opens it`);
  }
  if ((await volume.inspect()).foreign.length > 0) {
    context.progress(`pivy's ebox stays on ${volume.name}, and whoever opens that still opens the volume`);
  }
}

async function carryOut(
  context: Pick<NodeContext, 'progress'>,
  session: Session,
  planned: Plan,
  options: EnrollOptions,
): Promise<void> {
  const { converger, target } = session;
  const { volume, key } = planned;
  const state = await volume.inspect();
  if (!planned.format) {
    const working = key ? { key } : await keyDespiteEboxes(session, { ...planned, state }, options);
    await reseal(session, volume, state, working);
    return warnOfOtherKeys(context, volume, working);
  }
  const sealed = await converger.seal(target.active, key);
  if (state.contents !== 'blank' && !isUnchanged(planned.state, state)) {
    throw new KbmError(
      'VolumeChanged',
      `${volume.name} has changed since it was looked at, and was not formatted`,
    );
  }
  await volume.format(sealed);
  if (!volume.canChangeKey && !key) {
    context.progress(
      `${volume.name} holds the key of the node's disks. For a key that opens nothing else, give one with --key-file`,
    );
  }
  await converger.converge(volume, sealed, target);
}

/** A dataset is never formatted twice. One that is sealed to the card at hand is the work of an earlier run. */
async function checkFormat(context: NodeContext, planned: Plan, size: number): Promise<Plan> {
  const { volume, state } = planned;
  try {
    await volume.checkFormat(size);
    return planned;
  } catch (refusal) {
    if (!hasCode(refusal, 'VolumeExists') || !state.active) throw refusal;
    await new VolumeKeys(context).presentCard([state.active]).catch((error: unknown) => {
      throw hasCode(error, ...USELESS_EBOX) ? refusal : error;
    });
    context.progress(`${volume.name} exists and is sealed to this card, so it is kept with what it holds`);
    return { ...planned, format: false };
  }
}

/** The refusals that need the size of the ebox, and the user's agreement to lose data. */
async function confirmPlan(
  context: NodeContext,
  draft: Plan,
  size: number,
  options: EnrollOptions,
): Promise<Plan> {
  const { volume, state } = draft;
  if (!draft.format) {
    if (!state.active && !state.staged) await volume.checkRoom(size);
    return draft;
  }
  const planned = await checkFormat(context, draft, size);
  if (planned.format && state.contents !== 'blank')
    await options.confirm(`${volume.name} holds ${state.description}. Destroy it?`);
  return planned;
}

/** Provisions the card if it is new. Whatever can be refused is refused before the card or a volume is written. */
export async function enroll(
  context: NodeContext,
  volumes: Volume[],
  options: EnrollOptions,
): Promise<string> {
  const drafts: Plan[] = [];
  for (const volume of volumes) drafts.push(await plan(volume, options));
  if ((await context.cards.readers()).length === 0) throw noCard(context.selector);
  const size = eboxSize((await requireRecoveryConfiguration(context)).template);
  const plans: Plan[] = [];
  for (const draft of drafts) plans.push(await confirmPlan(context, draft, size, options));
  return context.lock(async () => {
    const session = await beginSession(context, [...volumes, ...(options.others ?? [])]);
    for (const planned of plans) {
      await carryOut(context, session, planned, options);
      await proveUnlock(context, session, planned.volume);
      context.progress(`Enrolled ${planned.volume.name}, and checked that the card opens it`);
    }
    return session.converger.card.guid;
  });
}

/** As `enroll`, for a volume that `create` makes together with its ebox, such as a pool. */
export async function enrollNew(
  context: NodeContext,
  volume: Volume,
  create: (sealed: SealedKey) => Promise<unknown>,
  others: Volume[] = [],
): Promise<void> {
  const existing = await volume.inspect().catch((error: unknown) => {
    if (!hasCode(error, 'VolumeNotFound')) throw error;
  });
  if (existing && !existing.active) {
    throw new KbmError('VolumeExists', `${volume.name} exists already`, {
      hint: "To seal it to the card, use 'kbmadm enroll'.",
    });
  }
  await context.lock(async () => {
    const session = await beginSession(context, [volume, ...others]);
    const createSealed = async () => {
      const sealed = await session.converger.seal(session.target.active);
      await create(sealed);
      return sealed;
    };
    // One that exists is the work of an earlier run, as long as the card opens it.
    if (existing) await reseal(session, volume, existing, await session.volumeKeys.keyOf(volume, existing));
    else await session.converger.converge(volume, await createSealed(), session.target);
    await proveUnlock(context, session, volume);
    context.progress(`${existing ? 'Found' : 'Created'} ${volume.name}, and checked that the card opens it`);
  });
}
