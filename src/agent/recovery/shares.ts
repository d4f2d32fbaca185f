import type { Random } from '../../common/bytes.js';
import { type EcPrivateKey, type KeyAgreement, sameEcKey } from '../../common/crypto/ec.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { createChallenge, openResponse, temporaryKeysFor } from '../../ebox/challenge.js';
import {
  type Ebox,
  type EboxConfig,
  type EboxPart,
  isShareOf,
  openPart,
  recoverEbox,
} from '../../ebox/ebox.js';

export interface Holder {
  /** From 1, through all the sets of holders. */
  readonly number: number;
  readonly name: string;
  readonly part: EboxPart;
  readonly partId: number;
  status: 'waiting' | 'received' | 'bad';
}

/** One recovery configuration: any `required` of its holders open the ebox. */
export interface HolderSet {
  readonly required: number;
  readonly holders: readonly Holder[];
}

export interface Secrets {
  key: Buffer;
  recoveryToken: Buffer | undefined;
}

export interface Challenge {
  bytes: Buffer;
  verification: number[];
}

interface Gathering extends HolderSet {
  index: number;
  config: EboxConfig;
  shares: Map<number, Buffer>;
  temporaryKeys: EcPrivateKey[];
}

/** The shares of one ebox, gathered in any order from keys at hand and from responses. A bad one loses nothing. */
export class ShareCollector {
  readonly #sets: Gathering[] = [];
  readonly #challenges = new Map<Holder, Challenge>();
  #secrets: Secrets | undefined;

  constructor(
    private readonly ebox: Ebox,
    private readonly random: Random,
  ) {
    let number = 0;
    for (const [index, config] of ebox.configs.entries()) {
      if (config.type !== 'recovery') continue;
      const holders = config.parts.map((part, position): Holder => {
        return {
          number: ++number,
          name: part.name ?? `card ${part.guid}`,
          part,
          partId: position + 1,
          status: 'waiting',
        };
      });
      const temporaryKeys = temporaryKeysFor(config, random);
      this.#sets.push({
        index,
        config,
        required: config.required,
        holders,
        shares: new Map(),
        temporaryKeys,
      });
    }
  }

  get sets(): readonly HolderSet[] {
    return this.#sets;
  }

  /** Defined once enough good shares are in. */
  get secrets(): Secrets | undefined {
    return this.#secrets;
  }

  get holders(): Holder[] {
    return this.#sets.flatMap(({ holders }) => holders);
  }

  /** Enough shares are in and yet they open nothing. Which one is bad shows only with one more. */
  get hasUnknownBadShare(): boolean {
    return !this.#secrets && this.#sets.some(({ shares, required }) => shares.size >= required);
  }

  /** The same challenge each time it is asked for, so that the code a holder was told stays right. */
  challengeFor(holder: Holder, about: { hostname: string; description: string; createdAt: Date }): Challenge {
    const set = this.#sets.find(({ holders }) => holders.includes(holder));
    if (!set) throw new KbmError('NoSuchPart', `${holder.name} holds no share of this ebox`);
    const { config, temporaryKeys } = set;
    const challenge =
      this.#challenges.get(holder) ??
      createChallenge({ config, partId: holder.partId, temporaryKeys, ...about }, this.random);
    this.#challenges.set(holder, challenge);
    return challenge;
  }

  /** Opens every part that is sealed to the key, and returns their holders. */
  async addKey(key: KeyAgreement): Promise<Holder[]> {
    const isOurs = ({ part }: Holder) => sameEcKey(part.key, key.publicKey);
    for (const set of this.#sets) {
      for (const holder of set.holders.filter(isOurs)) {
        const share = await openPart(holder.part, key).catch((error: unknown) => {
          if (!hasCode(error, 'DamagedEbox')) throw error;
        });
        if (share && isShareOf(holder.partId, share)) this.#file(set, holder, share);
        else if (holder.status === 'waiting') holder.status = 'bad';
      }
    }
    return this.holders.filter(isOurs);
  }

  async addResponse(bytes: Buffer): Promise<{ holder: Holder; isRepeat: boolean }> {
    let failure: unknown;
    for (const set of this.#sets) {
      try {
        const { partId, share } = await openResponse(bytes, set.temporaryKeys);
        const holder = set.holders[partId - 1];
        if (!holder)
          throw new KbmError('BadShare', `the response is for part ${partId}, and there is no such holder`);
        const isRepeat = set.shares.has(partId);
        this.#file(set, holder, share);
        return { holder, isRepeat };
      } catch (error) {
        if (!hasCode(error, 'ForeignResponse')) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  #file(set: Gathering, holder: Holder, share: Buffer): void {
    if (this.#secrets) return;
    // The newer share wins, so that a holder can correct a bad one.
    set.shares.set(holder.partId, share);
    holder.status = 'received';
    const recovered = recoverEbox(this.ebox, set.index, set.shares);
    if (!recovered) return;
    this.#secrets = { key: recovered.key, recoveryToken: recovered.recoveryToken };
    for (const each of set.holders) if (recovered.badParts.includes(each.partId)) each.status = 'bad';
  }
}
