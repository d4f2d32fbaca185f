import type { Random } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import type { PivCard } from '../../piv/card.js';
import { PinError } from '../../piv/errors.js';

const PIN_LENGTH = 8;
const ALPHABET = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789';

/** Letters and digits, which every model and pivy accept. */
export function randomPin(random: Random): string {
  let pin = '';
  while (pin.length < PIN_LENGTH) {
    // Six bits each; charAt drops the two values past the end, so none is favoured.
    pin += ALPHABET.charAt(random(1).readUInt8(0) & 0x3f);
  }
  return pin;
}

/** A free question. Throws unless a wrong PIN would still leave the card usable. */
export async function requireSpareTry(card: PivCard, useLastTry = false): Promise<void> {
  const tries = await card.pinTries();
  if (tries === 0) {
    throw new KbmError('PinBlocked', "the card's PIN is blocked", {
      hint: "The card cannot be used again until it is reset. 'kbmadm recover' opens a node's volumes without it.",
    });
  }
  if (tries === 1 && !useLastTry) {
    throw new KbmError('LastPinTry', 'the card has one PIN try left, which kbm never spends by itself', {
      hint: 'Make sure that the PIN is right, then run kbmadm once with --use-last-try.',
    });
  }
}

interface PinOptions {
  useLastTry?: boolean | undefined;
  /** Says whose PIN was wrong. `tries` is such as "2 tries". */
  refusal(tries: string): KbmError;
}

/** The only way in which the agent sends a PIN. */
export async function presentPin(card: PivCard, pin: string, options: PinOptions): Promise<void> {
  await requireSpareTry(card, options.useLastTry);
  try {
    await card.verifyPin(pin);
  } catch (error) {
    if (!(error instanceof PinError) || error.code !== 'WrongPin') throw error;
    throw options.refusal(plural(error.triesLeft, 'try', 'tries'));
  }
}
