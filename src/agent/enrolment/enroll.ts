import { isDeepStrictEqual } from 'node:util';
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
import { agreeToFormat } from './formatting.js';
import { provisionCard, requireRecoveryConfiguration } from './provision.js';

/** How an ebox fails that gives no key here. */
const USELESS_EBOX = ['WrongKey', 'WrongCard', 'CardUnknown', 'NoPrimary', 'DamagedEbox'];

const FILE_KEY_BYTES = 32;

export interface Enrolment {
  /** The card's. */
  guid: string;
  /** False if all was done before. */
  changed: boolean;
}

export interface EnrollOptions {
  /** Start afresh, destroying what the volume holds, unless it is enrolled. */
  format: boolean;
  /** With `format`: even if it is enrolled. */
  wipe?: boolean | undefined;
  /** What opens the volume today. Called only when it is needed; undefined if the user has none to give. */
  existingKey(volume: Volume): Promise<Buffer | undefined>;
  /** Throws unless the user agrees. */
  confirm(question: string): Promise<void>;
  /** The node's enrolled volumes. They are only read, to find whether the node is ahead of the server. */
  others?: Volume[] | undefined;
  /** Runs last, while kbmd cannot yet open the volumes. Returns whether it changed anything. */
  finish?: (() => Promise<boolean>) | undefined;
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
  const withoutEnding = Buffer.from(given.toString('latin1').replace(/\r?\n$/, ''), 'latin1');
  const forms = [given, withoutEnding, Buffer.from(decodeText(given).replace(/\n+$/, ''))];
  for (const key of forms.filter((form, index) => forms.findIndex((each) => each.equals(form)) === index)) {
    if ((key.length > 0 || volume.canChangeKey) && (await volume.accepts(key))) return key;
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
  isCardNew: boolean;
  askServer(): Promise<Target>;
}

async function beginSession(context: NodeContext, volumes: Volume[]): Promise<Session> {
  const volumeKeys = new VolumeKeys(context);
  const provisioned = await provisionCard(context);
  const converger = new Converger(context, volumeKeys, provisioned.card);
  const { card } = converger;
  async function askServer(): Promise<Target> {
    const states = (await inspectAll(volumes)).inspected.map(({ state }) => state);
    return requireTarget(context, card, claimOf(states, card.guid));
  }
  return { volumeKeys, converger, target: await askServer(), askServer, isCardNew: provisioned.changed };
}

/** Returns whether the volume was changed. */
async function reseal(session: Session, volume: Volume, state: VolumeState, working: WorkingKey) {
  const { converger } = session;
  if (await converger.hasMovedOn(volume, state, working, session.target))
    session.target = await session.askServer();
  await converger.converge(volume, working, session.target);
  return !working.ebox || !isDeepStrictEqual(state, await volume.inspect());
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

/** Returns whether the volume was changed. */
async function carryOut(
  context: Pick<NodeContext, 'progress' | 'random'>,
  session: Session,
  planned: Plan,
  options: EnrollOptions,
): Promise<boolean> {
  const { converger, target } = session;
  const { volume, key } = planned;
  const state = await volume.inspect();
  if (!planned.format) {
    const working = key ? { key } : await keyDespiteEboxes(session, { ...planned, state }, options);
    const changed = await reseal(session, volume, state, working);
    const wasCopy = (await volume.makeLive?.()) === true;
    if (wasCopy) context.progress(`${volume.name} was a copy, and is now one of the node's volumes`);
    await warnOfOtherKeys(context, volume, working);
    return changed || wasCopy;
  }
  // A program is given a file's key, so that must open nothing else.
  const ownKey = volume.canChangeKey ? undefined : (key ?? context.random(FILE_KEY_BYTES));
  const sealed = await converger.seal(target.active, ownKey);
  if (state.contents !== 'blank' && !isUnchanged(planned.state, state)) {
    throw new KbmError(
      'VolumeChanged',
      `${volume.name} has changed since it was looked at, and was not formatted`,
    );
  }
  await volume.format(sealed);
  await converger.converge(volume, sealed, target);
  return true;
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
  return { ...draft, format: await agreeToFormat(context, draft, size, options) };
}

/** Provisions the card if it is new. Whatever can be refused is refused before the card or a volume is written. */
export async function enroll(
  context: NodeContext,
  volumes: Volume[],
  options: EnrollOptions,
): Promise<Enrolment> {
  const drafts: Plan[] = [];
  for (const volume of volumes) drafts.push(await plan(volume, options));
  if ((await context.cards.readers()).length === 0) throw noCard(context.selector);
  const size = eboxSize((await requireRecoveryConfiguration(context)).template);
  const plans: Plan[] = [];
  for (const draft of drafts) plans.push(await confirmPlan(context, draft, size, options));
  return context.lock(async () => {
    const session = await beginSession(context, [...volumes, ...(options.others ?? [])]);
    let changed = session.isCardNew;
    for (const planned of plans) {
      const isNew = await carryOut(context, session, planned, options);
      await proveUnlock(context, session, planned.volume);
      const { name } = planned.volume;
      context.progress(
        isNew
          ? `Enrolled ${name}, and checked that the card opens it`
          : `${name} was enrolled already, and the card opens it`,
      );
      changed ||= isNew;
    }
    if (await options.finish?.()) changed = true;
    return { guid: session.converger.card.guid, changed };
  });
}

/** As `enroll`, for a volume that `create` makes together with its ebox, such as a pool. */
export async function enrollNew(
  context: NodeContext,
  volume: Volume,
  create: (sealed: SealedKey) => Promise<unknown>,
  others: Volume[] = [],
): Promise<Enrolment> {
  const existing = await volume.inspect().catch((error: unknown) => {
    if (!hasCode(error, 'VolumeNotFound')) throw error;
  });
  if (existing && !existing.active) {
    throw new KbmError('VolumeExists', `${volume.name} exists already`, {
      hint: "To seal it to the card, use 'kbmadm enroll'.",
    });
  }
  return context.lock(async () => {
    const session = await beginSession(context, [volume, ...others]);
    const createSealed = async () => {
      const sealed = await session.converger.seal(session.target.active);
      await create(sealed);
      return sealed;
    };
    // One that exists is the work of an earlier run, as long as the card opens it.
    let changed = true;
    if (existing)
      changed = await reseal(session, volume, existing, await session.volumeKeys.keyOf(volume, existing));
    else await session.converger.converge(volume, await createSealed(), session.target);
    await proveUnlock(context, session, volume);
    context.progress(`${existing ? 'Found' : 'Created'} ${volume.name}, and checked that the card opens it`);
    return { guid: session.converger.card.guid, changed: changed || session.isCardNew };
  });
}
