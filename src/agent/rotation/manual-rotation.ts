// Rotation by hand, with the steps of Triton's kbmadm, which its cn-agent calls. kbmd needs none of this.
import { isDeepStrictEqual } from 'node:util';
import { secretsEqual } from '../../common/bytes.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { parseEbox } from '../../ebox/ebox.js';
import { encodeTemplate, type Template } from '../../ebox/template.js';
import { configurationIds } from '../../protocol/identifiers.js';
import type { RecoveryToken } from '../../protocol/schemas/recovery-tokens.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import type { NodeCard } from '../card/node-card.js';
import type { NodeContext } from '../context.js';
import { Converger } from './converge.js';
import { eboxesOf, VolumeKeys, noVolumes } from '../keys/volume-keys.js';
import { makeRecipe, tokenUuidOf } from '../keys/node-ebox.js';
import { inspectAll } from './sync.js';

interface Step {
  volume: Volume;
  state: VolumeState;
  key: Buffer;
}

/** Opens every volume before any is changed. */
async function begin(context: NodeContext, volumes: Volume[]) {
  const { inspected, failures } = await inspectAll(volumes);
  if (failures[0]) throw failures[0].error;
  if (inspected.length === 0) throw noVolumes();
  const volumeKeys = new VolumeKeys(context);
  const card = await volumeKeys.presentCard(inspected.flatMap(({ state }) => eboxesOf(state)));
  const converger = new Converger(context, volumeKeys, card);
  const steps: Step[] = [];
  let repaired = false;
  for (const { volume, state } of inspected) {
    const working = await volumeKeys.keyFrom(card, volume, state);
    // A cut may have left the former holders' key slot behind.
    if ((await converger.settle(volume, working)).untidy) await volume.tidy(working.key);
    const settled = await volume.inspect();
    repaired ||= !isDeepStrictEqual(state, settled);
    steps.push({ volume, key: working.key, state: settled });
  }
  return { volumeKeys, converger, steps, repaired };
}

/** A damaged ebox names none, and must not keep another from taking its place. */
function tokenIn(ebox: Buffer | undefined): string | undefined {
  try {
    return ebox && tokenUuidOf(parseEbox(ebox));
  } catch (error) {
    if (error instanceof KbmError) return undefined;
    throw error;
  }
}

/** The token that is in force on every one of the volumes, if they agree. */
function commonToken(states: VolumeState[]): string | undefined {
  const [first, ...others] = states.map(({ active }) => tokenIn(active));
  return others.every((other) => other === first) ? first : undefined;
}

/** A new token expires one that is not marked yet, and a cut may have left that one on the volumes. */
async function obtainToken(
  context: Pick<NodeContext, 'api' | 'clock' | 'progress'>,
  card: NodeCard,
  { template, activate }: AddOptions,
  states: VolumeState[],
): Promise<Buffer> {
  const api = await context.api();
  const { uuid } = configurationIds(encodeTemplate(template));
  if (!(await api.getConfiguration(uuid))) {
    throw new KbmError('NoSuchConfiguration', `the server has no recovery configuration ${uuid}`, {
      hint: "Add the template with 'kbmctl recovery add' first.",
    });
  }
  const onDisk = states.flatMap(({ active, staged }) => [active, staged]).map(tokenIn);
  const live = (await api.listRecoveryTokens(card.guid, { signer: card.signer })).filter(
    (each) => onDisk.includes(each.uuid) && !each.expired,
  );
  const current = live.find((each) => each.uuid === commonToken(states));
  const isRepeat =
    activate && current?.recovery_configuration === uuid && states.every(({ staged }) => !staged);
  if (isRepeat && current.token) return Buffer.from(current.token, 'base64');
  const unfinished = live.filter((each) => !each.activated);
  // A volume that lacks a token which was staged on all of them has left it, though a restored server cannot know.
  const wasLeft = ({ uuid: token, staged }: RecoveryToken) =>
    staged && states.some((state) => ![state.active, state.staged].map(tokenIn).includes(token));
  const begun = unfinished.find((each) => each.recovery_configuration === uuid && !wasLeft(each))?.token;
  if (begun) return Buffer.from(begun, 'base64');
  const inForce = unfinished.find((each) => each.uuid === commonToken(states));
  await markToken(context, card, inForce?.uuid, 'activated');
  const { token } = await api.createRecoveryToken(
    card.guid,
    { recovery_configuration: uuid },
    { signer: card.signer },
  );
  return Buffer.from(token, 'base64');
}

/**
 * Marks the token as staged or active, so that the server keeps it. Unlike a full report this says nothing of the
 * volumes that were not named. A token that the caller supplied may be unknown to the server, and is the caller's to report.
 */
async function markToken(
  context: Pick<NodeContext, 'api' | 'clock' | 'progress'>,
  card: NodeCard,
  uuid: string | undefined,
  mark: 'staged' | 'activated',
) {
  if (!uuid) return;
  const body = { [mark]: new Date(context.clock.now()).toISOString() };
  try {
    await (await context.api()).updateRecoveryToken(card.guid, uuid, body, { signer: card.signer });
  } catch (error) {
    if (!hasCode(error, 'ResourceNotFound')) throw error;
    context.progress(
      "The server does not know this ebox's recovery token, so it will not authorise a replacement",
    );
  }
}

export interface AddOptions {
  template: Template;
  /** Without it, the server issues one. */
  token?: Buffer | undefined;
  activate?: boolean | undefined;
}

/** This and the two that follow return whether any volume was changed. */
export function addRecovery(context: NodeContext, volumes: Volume[], options: AddOptions): Promise<boolean> {
  return context.lock(async () => {
    const { converger, steps, repaired } = await begin(context, volumes);
    let changed = repaired;
    const { card } = converger;
    const states = steps.map(({ state }) => state);
    const recipe = makeRecipe(
      options.template,
      options.token ?? (await obtainToken(context, card, options, states)),
    );
    for (const { volume, state, key } of steps) {
      const activate = options.activate === true || !state.active;
      const sealed = await converger.seal(recipe, volume.canChangeKey ? undefined : key);
      const isThere = activate
        ? !state.staged && state.active?.equals(sealed.ebox) && secretsEqual(key, sealed.key)
        : state.staged?.equals(sealed.ebox);
      if (isThere) {
        context.progress(`These holders are already ${activate ? 'active' : 'staged'} on ${volume.name}`);
        continue;
      }
      changed = true;
      await converger.stage(volume, state, key, recipe);
      if (activate) await volume.activate(key, sealed.key);
      context.progress(`${activate ? 'Activated' : 'Staged'} the new holders on ${volume.name}`);
    }
    if (options.activate || !options.token)
      await markToken(context, card, recipe.tokenUuid, options.activate ? 'activated' : 'staged');
    return changed;
  });
}

export function activateRecovery(context: NodeContext, volumes: Volume[]): Promise<boolean> {
  return context.lock(async () => {
    const { volumeKeys, converger, steps, repaired } = await begin(context, volumes);
    for (const { volume, state, key } of steps) {
      if (!state.staged) {
        context.progress(`Nothing is staged on ${volume.name}`);
        continue;
      }
      const newKey = await volumeKeys.open(state.staged);
      // Anybody who can write to the disk can stage an ebox whose key they know.
      const expected = volume.canChangeKey ? await (await converger.sealer()).expectedKey(state.staged) : key;
      if (!expected || !secretsEqual(newKey, expected)) {
        throw new KbmError(
          'ForgedEbox',
          `the ebox staged on ${volume.name} was not made by kbm with this card`,
          {
            hint: "Stage the template again with 'kbmadm recovery add'.",
          },
        );
      }
      await volume.activate(key, newKey);
      context.progress(`Activated the staged holders on ${volume.name}`);
    }
    const states = await Promise.all(steps.map(({ volume }) => volume.inspect()));
    // Marking one token expires the one before, which a volume that had nothing staged still needs.
    if (new Set(states.map(({ active }) => tokenIn(active))).size > 1)
      context.progress("The volumes now differ. Run 'kbmadm recovery add' and activate again");
    await markToken(context, converger.card, commonToken(states), 'activated');
    return repaired || steps.some(({ state }) => state.staged);
  });
}

export function cancelRecovery(context: NodeContext, volumes: Volume[]): Promise<boolean> {
  return context.lock(async () => {
    const { steps, repaired } = await begin(context, volumes);
    for (const { volume, state, key } of steps) {
      if (state.staged) await volume.unstage(key);
      context.progress(
        state.staged ? `Dropped the staged holders of ${volume.name}` : `Nothing is staged on ${volume.name}`,
      );
    }
    return repaired || steps.some(({ state }) => state.staged);
  });
}
