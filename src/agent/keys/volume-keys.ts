import { sha256 } from '../../common/bytes.js';
import { hasCode, KbmError, toError } from '../../common/errors.js';
import { samePublicKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { type EboxPart, openPart, parseEbox } from '../../ebox/ebox.js';
import type { Volume, VolumeState } from '../../volume/volume.js';
import { type CardIdentity, explainUnknownCard, identityOf, NodeCard } from '../card/node-card.js';
import type { NodeContext } from '../context.js';
import { primaryParts } from './node-ebox.js';

/** Those most likely to hold the key come first. After a cut in a rotation, only the staged one may. */
export function eboxesOf({ active, staged, foreign }: VolumeState): Buffer[] {
  return [active, staged, ...foreign].filter((ebox) => ebox !== undefined);
}

export const digestOf = (ebox: Buffer) => sha256(ebox).toString('hex');

export function notEnrolled(volume: Volume, state: VolumeState): KbmError {
  return new KbmError('NotEnrolled', `${volume.name} has no ebox: it holds ${state.description}`, {
    hint: "Check the name, or give it one with 'kbmadm enroll'.",
  });
}

export function noVolumes(): KbmError {
  return new KbmError('NoVolumes', 'this node has no enrolled volume', {
    hint: "Name one with --volume, or enrol one with 'kbmadm enroll'. 'kbmadm status' lists the copies that were passed over.",
  });
}

/** A key that a volume has been seen to accept, with the ebox that it came from and the card that opened that, if any. */
export interface WorkingKey {
  key: Buffer;
  ebox?: Buffer;
  card?: CardIdentity;
}

export const isSameCard = (left: CardIdentity, right: CardIdentity) =>
  samePublicKey(left.authKey, right.authKey);

/** Opens eboxes with the node's card, for the length of one job. Each PIN is fetched, and each ebox opened, once. */
export class VolumeKeys {
  readonly #cards = new Map<string, NodeCard>();
  readonly #opened = new Map<string, Promise<WorkingKey>>();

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

  /** The cards that the eboxes name. Throws the reason if there is none. */
  async #namedCards(eboxes: Buffer[]): Promise<Set<NodeCard>> {
    const named = new Set<NodeCard>();
    let failure: Error | undefined;
    for (const ebox of eboxes) {
      try {
        for (const part of primaryParts(parseEbox(ebox))) named.add(await this.cardFor(part));
      } catch (error) {
        if (!hasCode(error, 'DamagedEbox', 'CardUnknown')) throw error;
        failure ??= error;
      }
    }
    if (named.size === 0) throw failure ?? noPrimary();
    return named;
  }

  /** Those of them that are here. Throws the reason if none is. */
  async #presentCards(eboxes: Buffer[]): Promise<[NodeCard, ...NodeCard[]]> {
    const present: NodeCard[] = [];
    let firstAbsence: Error | undefined;
    for (const card of await this.#namedCards(eboxes)) {
      const absence = await card.whyAbsent();
      if (!absence) present.push(card);
      firstAbsence ??= absence;
    }
    const [first, ...others] = present;
    if (!first) throw firstAbsence ?? noPrimary();
    return [first, ...others];
  }

  /** The node's own card, among those that the eboxes name. Another node's disk and card may be plugged in too. */
  async presentCard(eboxes: Buffer[]): Promise<NodeCard> {
    const cards = await this.#presentCards(eboxes);
    if (cards.length === 1) return cards[0];
    const [api, nodeUuid] = [await this.context.api(), await this.context.nodeUuid()];
    for (const card of cards) {
      const record = await api.getCard(card.guid, { signal: this.context.signal });
      if (record?.cn_uuid === nodeUuid && isSameCard(identityOf(record), card.identity)) return card;
    }
    throw new KbmError(
      'SeveralCards',
      `the volumes are sealed to ${cards.length} cards that are here, and none is this node's`,
      {
        hint: "Choose one with --card. After a chassis swap, run 'kbmadm move'.",
      },
    );
  }

  async open(ebox: Buffer): Promise<Buffer> {
    return (await this.#openOnce(ebox)).key;
  }

  /** Overwrites every key that was opened, also for those it was handed to. */
  async wipe(): Promise<void> {
    for (const opened of await Promise.allSettled(this.#opened.values())) {
      if (opened.status === 'fulfilled') opened.value.key.fill(0);
    }
    this.#opened.clear();
  }

  #openOnce(ebox: Buffer): Promise<WorkingKey> {
    const name = digestOf(ebox);
    const opened = this.#opened.get(name) ?? this.#openWithCard(ebox);
    this.#opened.set(name, opened);
    return opened;
  }

  async #openWithCard(ebox: Buffer): Promise<WorkingKey> {
    let failure: Error | undefined;
    for (const part of primaryParts(parseEbox(ebox))) {
      try {
        const card = await this.cardFor(part);
        return { key: await openPart(part, card.key(part.slot, part.key)), ebox, card: card.identity };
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

  /** For rewriting a volume unasked, which must never move it from one card to another. */
  async keyFrom(card: NodeCard, volume: Volume, state: VolumeState): Promise<WorkingKey> {
    const working = await this.keyOf(volume, state);
    if (working.card && isSameCard(working.card, card.identity)) return working;
    throw new KbmError(
      'WrongCard',
      `${volume.name} is sealed to another card than this node's, ${card.guid}`,
      {
        hint: "Unplug it or leave it out of the node's volumes, or take it over with 'kbmadm enroll'.",
      },
    );
  }

  /** The first key in the volume's eboxes that `works`. */
  async firstKey(
    volume: Volume,
    state: VolumeState,
    works: (key: Buffer) => Promise<boolean>,
  ): Promise<WorkingKey> {
    const failures: unknown[] = [];
    for (const ebox of eboxesOf(state)) {
      const opened = await this.#openOnce(ebox).catch(
        (error: unknown) => void failures.push(nameDamage(error, volume)),
      );
      if (opened && (await works(opened.key))) return opened;
    }
    if (failures.length > 0) throw failures[0];
    if (eboxesOf(state).length === 0) throw notEnrolled(volume, state);
    throw new KbmError('WrongKey', `the key in the ebox of ${volume.name} does not open it`, {
      hint: "Its key was changed or removed, or its enrolment was cut short. Run 'kbmadm enroll' with a passphrase that opens it.",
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
