import { sha256 } from '../common/bytes.js';
import { hasCode, KbmError, toError } from '../common/errors.js';
import { sshFingerprint } from '../common/ssh-key.js';
import { type EboxPart, openPart, parseEbox } from '../ebox/ebox.js';
import type { Volume, VolumeState } from '../volume/volume.js';
import { type CardIdentity, explainUnknownCard, identityOf, NodeCard } from './card/node-card.js';
import type { NodeContext } from './context.js';
import { primaryParts } from './node-ebox.js';

/** Those most likely to hold the key come first. After a cut in a rotation, only the staged one may. */
export function eboxesOf({ active, staged, foreign }: VolumeState): Buffer[] {
  return [active, staged, ...foreign].filter((ebox) => ebox !== undefined);
}

export function notEnrolled(volume: Volume, state: VolumeState): KbmError {
  return new KbmError('NotEnrolled', `${volume.name} has no ebox: it holds ${state.description}`, {
    hint: "Check the name, or give it one with 'kbmadm enroll'.",
  });
}

/** A key that a volume has been seen to accept, and the ebox that it came from, if any. */
export interface WorkingKey {
  key: Buffer;
  ebox?: Buffer;
}

/** Opens eboxes with the node's card, for the length of one job. Each PIN is fetched, and each ebox opened, once. */
export class Keyring {
  readonly #cards = new Map<string, NodeCard>();
  readonly #keys = new Map<string, Promise<Buffer>>();

  constructor(private readonly context: NodeContext) {}

  add(card: NodeCard): NodeCard {
    const name = `${card.guid} ${sshFingerprint(card.identity.authKey)}`;
    const known = this.#cards.get(name) ?? card;
    this.#cards.set(name, known);
    return known;
  }

  async cardFor(part: EboxPart): Promise<NodeCard> {
    const identity = part.cak ? { guid: part.guid, authKey: part.cak } : await this.#lookUp(part.guid);
    return this.add(new NodeCard(this.context, identity));
  }

  /** pivy's eboxes need not name the 9e key. */
  async #lookUp(guid: string): Promise<CardIdentity> {
    const record = await (await this.context.api()).getCard(guid, { signal: this.context.signal });
    if (!record) throw explainUnknownCard(new KbmError('ResourceNotFound', 'no such card'), guid);
    return identityOf(record);
  }

  /** The first of the cards that the eboxes are sealed to that is here. */
  async presentCard(eboxes: Buffer[]): Promise<NodeCard> {
    const tried = new Set<NodeCard>();
    let failure: Error | undefined;
    for (const ebox of eboxes) {
      try {
        for (const part of primaryParts(parseEbox(ebox))) {
          const card = await this.cardFor(part);
          if (!tried.has(card) && (await card.isPresent())) return card;
          tried.add(card);
        }
      } catch (error) {
        if (!hasCode(error, 'DamagedEbox', 'CardUnknown')) throw error;
        failure ??= error;
      }
    }
    const [first] = tried;
    // Using it once more gives the reason why it is not here.
    if (first) return first.use(() => Promise.resolve(first));
    throw failure ?? noPrimary();
  }

  open(ebox: Buffer): Promise<Buffer> {
    const name = sha256(ebox).toString('hex');
    const key = this.#keys.get(name) ?? this.#openWithCard(ebox);
    this.#keys.set(name, key);
    return key;
  }

  async #openWithCard(ebox: Buffer): Promise<Buffer> {
    let failure: Error | undefined;
    for (const part of primaryParts(parseEbox(ebox))) {
      try {
        return await openPart(part, (await this.cardFor(part)).key(part.slot, part.key));
      } catch (error) {
        // What went wrong with a card that is here says more than the absence of another.
        if (failure === undefined || hasCode(failure, 'NoCard', 'WrongCard', 'CardUnknown'))
          failure = toError(error);
      }
    }
    throw failure ?? noPrimary();
  }

  keyOf(volume: Volume, state: VolumeState): Promise<WorkingKey> {
    return this.firstKey(volume, state, (key) => volume.accepts(key));
  }

  /** The first key in the volume's eboxes that `works`. */
  async firstKey(
    volume: Volume,
    state: VolumeState,
    works: (key: Buffer) => Promise<boolean>,
  ): Promise<WorkingKey> {
    const failures: unknown[] = [];
    for (const ebox of eboxesOf(state)) {
      const key = await this.open(ebox).catch(
        (error: unknown) => void failures.push(nameDamage(error, volume)),
      );
      if (key && (await works(key))) return { key, ebox };
    }
    if (failures.length > 0) throw failures[0];
    if (eboxesOf(state).length === 0) throw notEnrolled(volume, state);
    throw new KbmError('WrongKey', `the key in the ebox of ${volume.name} does not open it`, {
      hint: "If its enrolment was cut short, run 'kbmadm enroll' again. Otherwise restore its header from a backup.",
    });
  }
}

function noPrimary(): KbmError {
  return new KbmError('NoPrimary', 'the ebox is sealed to holders only', { hint: "Use 'kbmadm recover'." });
}

export function nameDamage(error: unknown, volume: Volume): Error {
  if (!(error instanceof KbmError) || !error.code.startsWith('Damaged')) return toError(error);
  return new KbmError('DamagedEbox', `${volume.name}: ${error.message}`, {
    hint: "Try 'kbmadm recover', or restore the volume's header from a backup.",
    cause: error,
  });
}
