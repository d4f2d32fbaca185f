import type { KeyObject } from 'node:crypto';
import { sha256 } from '../../common/bytes.js';
import type { EcPublicKey, KeyAgreement } from '../../common/crypto/ec.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { parseSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import type { PivCard } from '../../piv/card.js';
import { normalizeGuid } from '../../protocol/identifiers.js';
import type { Card } from '../../protocol/schemas/cards.js';
import { type Signer, signatureAlgorithm } from '../../protocol/signature.js';
import type { NodeContext } from '../context.js';
import { isSelected, noCard, selectedReaders, visit } from './access.js';
import { forgetSharedPin } from './approvals.js';
import { proveKey } from './contents.js';
import { presentPin, requireSpareTry } from './pin.js';

export interface CardIdentity {
  /** What the server calls the card. The card's own copy may have changed since, and is never relied on. */
  guid: string;
  /** The key in slot 9e. */
  authKey: KeyObject;
}

export const identityOf = (record: Card): CardIdentity => ({
  guid: record.guid,
  authKey: parseSshKey(record.pubkeys['9e']),
});

/** Puts the server's ignorance of a card in words that say what to do. */
export function explainUnknownCard(error: unknown, guid: string): unknown {
  if (!hasCode(error, 'ResourceNotFound')) return error;
  return new KbmError('CardUnknown', `the server does not know card ${guid}`, {
    hint: `If it was deleted, an operator can run 'kbmctl pivtoken restore ${guid}'. Otherwise use 'kbmadm recover'.`,
    cause: error,
  });
}

/**
 * A node's card, known by its 9e key. Each use is one brief visit that begins with the card proving that key,
 * so no reader is held while we wait for the network and no other card is ever sent the PIN.
 * The PIN is fetched once and lives as long as this object, which should be one job.
 */
export class NodeCard {
  /** Signs requests. The signature doubles as the card's proof. */
  readonly signer: Signer;
  #readerName: string | undefined;
  #pin: Promise<string> | undefined;

  constructor(
    private readonly context: NodeContext,
    readonly identity: CardIdentity,
  ) {
    this.signer = {
      keyId: sshFingerprint(identity.authKey),
      algorithm: signatureAlgorithm(identity.authKey),
      sign: (data) => this.#visit(data, (_card, signature) => Promise.resolve(signature)),
    };
  }

  get guid(): string {
    return this.identity.guid;
  }

  use<T>(job: (card: PivCard) => Promise<T>): Promise<T> {
    return this.#visit(this.context.random(32), job);
  }

  /** Undefined if it is here. */
  async whyAbsent(): Promise<Error | undefined> {
    try {
      await this.use(() => Promise.resolve());
      return undefined;
    } catch (error) {
      if (hasCode(error, 'NoCard', 'WrongCard')) return error;
      throw error;
    }
  }

  async isPresent(): Promise<boolean> {
    return (await this.whyAbsent()) === undefined;
  }

  pin(): Promise<string> {
    return (this.#pin ??= this.#fetchPin());
  }

  /** For a card whose record, and with it the PIN, is about to change. */
  forgetPin(): void {
    this.context.approvals?.forget(this);
    forgetSharedPin(this.context.handover, this);
  }

  /** Sends the server's PIN to the card, unless the card has refused that PIN before. */
  async verifyPin(card: PivCard, pin: string): Promise<void> {
    const { refusedPins, useLastTry } = this.context;
    const digest = sha256(`${this.signer.keyId} ${pin}`).toString('hex');
    const hint =
      "Restore the card's record on the server from its history or a backup, or use 'kbmadm recover'.";
    const wrongPin = `the PIN that the server holds for card ${this.guid} is wrong`;
    if (refusedPins.has(digest))
      throw new KbmError('WrongPin', `${wrongPin}, and was not tried again`, { hint });
    const forget = () => this.forgetPin();
    await presentPin(card, pin, {
      useLastTry,
      refusal(tries) {
        refusedPins.add(digest);
        forget();
        return new KbmError('WrongPin', `${wrongPin}; ${tries} left`, { hint });
      },
    });
  }

  /** The private key in a slot that needs the PIN. */
  key(slot: number, publicKey: EcPublicKey): KeyAgreement {
    return {
      publicKey,
      agree: async (peer) => {
        const pin = await this.pin();
        return this.use(async (card) => {
          await this.verifyPin(card, pin);
          return card.ecdh(slot, peer);
        });
      },
    };
  }

  async #fetchPin(): Promise<string> {
    const { approvals, signal } = this.context;
    const kept = approvals?.keptPin(this);
    if (kept) return kept;
    // A card that could not use the PIN does not ask for it.
    const sign = (data: Buffer) =>
      this.#visit(data, async (card, signature) => {
        await requireSpareTry(card, this.context.useLastTry);
        return signature;
      });
    try {
      const api = await this.context.api();
      const { pin, request } = await api.getPin(this.guid, { signer: { ...this.signer, sign }, signal });
      if (request) approvals?.keep(this, pin);
      return pin;
    } catch (error) {
      approvals?.noteRefusal(this, error);
      throw explainUnknownCard(error, this.guid);
    }
  }

  async #visit<T>(data: Buffer, job: (card: PivCard, signature: Buffer) => Promise<T>): Promise<T> {
    const { selector } = this.context;
    const readers = await selectedReaders(this.context);
    const isUsual = ({ name }: { name: string }) => name === this.#readerName;
    const search = { proved: false, strangers: 0, failure: undefined as KbmError | undefined };
    for (const reader of [...readers.filter(isUsual), ...readers.filter((each) => !isUsual(each))]) {
      try {
        const done = await visit(reader, async (card) => {
          const isNamed = isUsual(reader) || normalizeGuid(selector ?? '') === this.guid;
          if (!isNamed && !(await isSelected(card, selector))) return undefined;
          const signature = await proveKey(card, this.identity.authKey, data);
          if (!signature) {
            search.strangers++;
            return undefined;
          }
          search.proved = true;
          this.#readerName = reader.name;
          return { value: await job(card, signature) };
        });
        if (done) return done.value;
      } catch (error) {
        // Trouble with another reader must not keep us from our card.
        if (search.proved || !(error instanceof KbmError)) throw error;
        search.failure ??= error;
      }
    }
    throw search.failure ?? (search.strangers > 0 ? this.#wrongCard() : noCard(selector));
  }

  #wrongCard(): KbmError {
    return new KbmError(
      'WrongCard',
      `card ${this.guid} is not here: the card that is present is somebody else's`,
      {
        hint: "Plug in this node's card. If it is lost, use 'kbmadm recover'.",
      },
    );
  }
}
