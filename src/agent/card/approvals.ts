import { ApiError } from '../../client/errors.js';
import { normalizeUuid } from '../../protocol/identifiers.js';
import type { Signer } from '../../protocol/signature.js';

/** Long enough for the volumes of one boot, which may appear one by one, and for the sync that follows. */
const KEEP_PIN_MS = 300_000;

interface AskingCard {
  guid: string;
  signer: Signer;
}

export interface Pending {
  card: AskingCard;
  id: string;
}

const nameOf = ({ guid, signer }: AskingCard) => `${guid} ${signer.keyId}`;

/** What the jobs of one process share, so that one approval serves them all. */
export class Approvals {
  readonly #pins = new Map<string, { pin: string; timer: NodeJS.Timeout }>();
  #pending: Pending | undefined;

  keptPin(card: AskingCard): string | undefined {
    return this.#pins.get(nameOf(card))?.pin;
  }

  /** By a timer, because a node's clock jumps at boot, and so that the PIN goes even if nothing asks again. */
  keep(card: AskingCard, pin: string): void {
    this.forget(card);
    const name = nameOf(card);
    this.#pins.set(name, { pin, timer: setTimeout(() => this.#pins.delete(name), KEEP_PIN_MS).unref() });
  }

  forget(card: AskingCard): void {
    clearTimeout(this.#pins.get(nameOf(card))?.timer);
    this.#pins.delete(nameOf(card));
  }

  /** Noted here because a job may take the error for the failure of one volume, and go on. */
  noteRefusal(card: AskingCard, error: unknown): void {
    if (!(error instanceof ApiError) || error.code !== 'ApprovalRequired') return;
    const id = normalizeUuid(error.location?.split('/').at(-1) ?? '');
    if (id) this.#pending ??= { card, id };
  }

  takePending(): Pending | undefined {
    const pending = this.#pending;
    this.#pending = undefined;
    return pending;
  }
}
