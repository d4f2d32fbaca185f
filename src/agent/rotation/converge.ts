// Brings one volume to the eboxes that it should hold. Enrolment, rotation and replacement are all this.
import { secretsEqual } from '../../common/bytes.js';
import { ecFromKeyObject } from '../../common/crypto/ec.js';
import { KbmError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import { parseEbox } from '../../ebox/ebox.js';
import { encodeTemplate } from '../../ebox/template.js';
import { SLOTS } from '../../piv/slots.js';
import { type ClaimedVolume, formatClaim } from '../../protocol/claim.js';
import type { DesiredState, Hold } from '../../protocol/schemas/desired-state.js';
import type { SealedKey, Volume, VolumeState } from '../../volume/volume.js';
import { readPublicKey } from '../card/contents.js';
import { explainUnknownCard, type NodeCard } from '../card/node-card.js';
import { isUnfinished } from '../card/survey.js';
import type { NodeContext, ServerContext } from '../context.js';
import type { VolumeKeys, WorkingKey } from '../keys/volume-keys.js';
import { holdersOf, primaryParts, type Recipe, recipeFrom, Sealer, tokenUuidOf } from '../keys/node-ebox.js';

export interface Target {
  /** The server's name for this state. */
  version: string;
  active: Recipe;
  staged: Recipe | undefined;
  /** Set if the node is ahead of the server. */
  hold?: Hold | undefined;
}

function targetFrom({ version, active, staged, hold }: DesiredState): Target {
  return { version, active: recipeFrom(active), staged: staged && recipeFrom(staged), hold };
}

export const whyHeld = ({ reason }: Hold) =>
  new KbmError('NodeAhead', `the node stays as it is, because ${printable(reason)}`);

export async function fetchTarget(
  context: ServerContext,
  card: NodeCard,
  claim: ClaimedVolume[],
  { renew }: { renew?: boolean } = {},
): Promise<Target> {
  const query = { renew, sealed: formatClaim(claim) };
  const api = await context.api();
  try {
    return targetFrom(
      await api.getDesiredState(card.guid, query, { signer: card.signer, signal: context.signal }),
    );
  } catch (error) {
    throw explainUnknownCard(error, card.guid);
  }
}

/** For a job that has to seal an active ebox, and so cannot be done under a hold. */
export async function requireTarget(context: ServerContext, card: NodeCard, claim: ClaimedVolume[]) {
  const target = await fetchTarget(context, card, claim);
  if (target.hold) throw whyHeld(target.hold);
  return target;
}

function claimsToBe(bytes: Buffer | undefined, guid: string, recipe: Recipe | undefined): boolean {
  if (!bytes || !recipe) return !bytes && !recipe;
  const ebox = parseEbox(bytes);
  return (
    primaryParts(ebox)[0]?.guid === guid &&
    tokenUuidOf(ebox) === recipe.tokenUuid &&
    holdersOf(ebox)?.equals(encodeTemplate(recipe.holders)) === true
  );
}

/** Judged without the PIN, so that a node at rest never asks for it. */
export function isAtTarget(state: VolumeState, guid: string, target: Target): boolean {
  if (target.hold?.keep === 'all') return true;
  try {
    return (
      !state.untidy &&
      (target.hold !== undefined || claimsToBe(state.active, guid, target.active)) &&
      claimsToBe(state.staged, guid, target.staged)
    );
  } catch (error) {
    if (error instanceof KbmError) return false;
    throw error;
  }
}

async function ensureStaged(
  volume: Volume,
  state: VolumeState,
  key: Buffer,
  { ebox }: SealedKey,
): Promise<void> {
  if (!state.staged?.equals(ebox)) await volume.stage(ebox, key);
}

/** Seals to one card and writes to volumes, for the length of one job. */
export class Converger {
  #sealer: Promise<Sealer> | undefined;
  readonly card: NodeCard;

  constructor(
    private readonly context: NodeContext,
    private readonly volumeKeys: VolumeKeys,
    card: NodeCard,
  ) {
    this.card = volumeKeys.add(card);
  }

  sealer(): Promise<Sealer> {
    return (this.#sealer ??= this.card.use(async (card) => {
      if (await isUnfinished(card, this.context)) {
        throw new KbmError(
          'CardUnfinished',
          `card ${this.card.guid} still has the factory's management key`,
          {
            hint: "Run 'kbmadm provision' to finish it.",
          },
        );
      }
      const key = await readPublicKey(card, SLOTS.keyManagement);
      const publicKey = key && ecFromKeyObject(key);
      if (!publicKey) throw new KbmError('ForeignCard', `card ${this.card.guid} has no EC key in slot 9d`);
      return new Sealer(this.card.identity, this.card.key(SLOTS.keyManagement, publicKey));
    }));
  }

  /** The card has opened the ebox before anything is written. */
  async seal(recipe: Recipe, keptKey?: Buffer): Promise<SealedKey> {
    const sealed = await (await this.sealer()).seal(recipe, keptKey);
    if (!secretsEqual(await this.volumeKeys.open(sealed.ebox), sealed.key)) {
      throw new KbmError(
        'SealFailed',
        'the card did not open the new ebox to its key, so it was not written',
      );
    }
    return sealed;
  }

  /** If a cut left the staged ebox as the one that works, makes it the active one before anything can replace it. */
  async settle(volume: Volume, working: WorkingKey): Promise<VolumeState> {
    const state = await volume.inspect();
    const stagedWorks =
      working.ebox && state.staged?.equals(working.ebox) && !state.active?.equals(working.ebox);
    if (stagedWorks) await volume.activate(working.key, working.key);
    return stagedWorks ? volume.inspect() : state;
  }

  /**
   * Whether a cut has left the volume on its staged ebox, which is not the one that `target` wants in force.
   * The server was told otherwise, so it must be asked again. The volume is settled, and now shows the truth.
   */
  async hasMovedOn(
    volume: Volume,
    state: VolumeState,
    working: WorkingKey,
    target: Target,
  ): Promise<boolean> {
    if (!working.ebox || !state.staged?.equals(working.ebox) || state.active?.equals(working.ebox))
      return false;
    if (claimsToBe(working.ebox, this.card.guid, target.active)) return false;
    await this.settle(volume, working);
    return true;
  }

  /** Returns the ebox that is now staged. */
  async stage(volume: Volume, state: VolumeState, key: Buffer, recipe: Recipe): Promise<SealedKey> {
    const sealed = await this.seal(recipe, volume.canChangeKey ? undefined : key);
    await ensureStaged(volume, state, key, sealed);
    return sealed;
  }

  /** Returns the key that then opens the volume, with the volume's state. */
  async #putInForce(volume: Volume, state: VolumeState, key: Buffer, recipe: Recipe) {
    const active = await this.seal(recipe, volume.canChangeKey ? undefined : key);
    // The right ebox may be there with its key gone, if somebody killed its slot or changed the dataset's key.
    const isInForce =
      state.active?.equals(active.ebox) &&
      (secretsEqual(key, active.key) || (await volume.accepts(active.key)));
    if (isInForce) return { key, state };
    await ensureStaged(volume, state, key, active);
    await volume.activate(key, active.key);
    return { key: active.key, state: await volume.inspect() };
  }

  async converge(volume: Volume, working: WorkingKey, target: Omit<Target, 'version'>): Promise<void> {
    if (target.hold?.keep === 'all') throw whyHeld(target.hold);
    let state = await this.settle(volume, working);
    let { key } = working;
    if (!target.hold) ({ key, state } = await this.#putInForce(volume, state, key, target.active));
    if (state.untidy) {
      await volume.tidy(key);
      state = await volume.inspect();
    }
    if (target.staged) await this.stage(volume, state, key, target.staged);
    else if (state.staged) await volume.unstage(key);
  }
}
