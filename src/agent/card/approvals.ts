import { ApiError } from '../../client/errors.js';
import { hasCode } from '../../common/errors.js';
import { normalizeUuid } from '../../protocol/identifiers.js';
import type { Signer } from '../../protocol/signature.js';
import type { Handover } from '../boot/handover.js';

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

/** Also for a process that does not use the shared PIN, but has learnt that it is no good. */
export function forgetSharedPin(handover: Handover | undefined, card: AskingCard): void {
  handover?.erase('pin', nameOf(card));
}

/** What jobs share, so that one approval serves them all: those of one process, or with `shared` of one boot. */
export class Approvals {
  readonly #pins = new Map<string, { pin: string; timer: NodeJS.Timeout }>();
  #pending: Pending | undefined;

  constructor(private readonly shared?: Handover) {}

  keptPin(card: AskingCard): string | undefined {
    const name = nameOf(card);
    return this.#pins.get(name)?.pin ?? this.shared?.read('pin', name)?.toString();
  }

  keep(card: AskingCard, pin: string): void {
    this.forget(card);
    const name = nameOf(card);
    try {
      // No copy stays here, so that another process can take the PIN away.
      if (this.shared) return this.shared.put('pin', name, Buffer.from(pin), KEEP_PIN_MS);
    } catch (error) {
      // A full keyring must not waste the approval.
      if (!hasCode(error, 'SystemCall')) throw error;
    }
    // By a timer, because a node's clock jumps at boot, and so that the PIN goes even if nothing asks again.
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
