import { KbmError } from '../common/errors.js';
import { type Command, dataOf, exchange, request } from './apdu.js';
import { badCardData, CardStatusError, PinError, type PinKind } from './errors.js';
import { INS, REFERENCES } from './instructions.js';
import { SW } from './status.js';
import type { Transport } from './transport.js';

export const PIN_BYTES = 8;
export const MIN_PIN_LENGTH = 6;
export const PIN_PADDING = 0xff;
const MAX_TRIES = 255;

const VERIFY = { ins: INS.verify, p2: REFERENCES.pin };
const RESET_RETRY = { ins: INS.resetRetryCounter, p2: REFERENCES.pin };

/** A value that cannot be right is refused here, where it costs no try. */
export function encodePin(kind: PinKind, value: string, minimum = 1): Buffer {
  const size = Buffer.byteLength(value);
  if (size < minimum || size > PIN_BYTES) {
    throw new KbmError('BadPin', `a ${kind.toUpperCase()} has ${MIN_PIN_LENGTH} to ${PIN_BYTES} characters`);
  }
  const padded = Buffer.alloc(PIN_BYTES, PIN_PADDING);
  padded.write(value);
  return padded;
}

function triesLeft(status: number): number | undefined {
  if (status === SW.blocked) return 0;
  // A NEO answers 630x.
  return [SW.wrongPin, 0x6300].includes(status & 0xfff0) ? status & 0x0f : undefined;
}

/** Sends a command that spends a try of `kind` if the value is wrong. */
async function present(transport: Transport, kind: PinKind, action: string, command: Command): Promise<void> {
  const reply = await exchange(transport, command);
  const left = triesLeft(reply.status);
  if (left !== undefined) throw new PinError(kind, left);
  if (reply.status === SW.notAllowed && command.ins !== INS.verify) {
    throw new KbmError('PinRefused', `the card refused to ${action}: the new value is too short or simple`, {
      hint: 'Choose 8 characters that are not all the same and not a common password.',
    });
  }
  dataOf(reply, action);
}

export async function queryTries(transport: Transport): Promise<number | 'verified'> {
  const { status } = await exchange(transport, VERIFY);
  const left = status === SW.ok ? 'verified' : triesLeft(status);
  if (left === undefined) throw new CardStatusError('count the PIN tries', status);
  return left;
}

export async function verify(transport: Transport, pin: string): Promise<void> {
  await present(transport, 'pin', 'check the PIN', { ...VERIFY, data: encodePin('pin', pin) });
}

export async function changeReference(
  transport: Transport,
  kind: PinKind,
  current: string,
  next: string,
): Promise<void> {
  const data = Buffer.concat([encodePin(kind, current), encodePin(kind, next, MIN_PIN_LENGTH)]);
  const command = { ins: INS.changeReference, p2: REFERENCES[kind], data };
  await present(transport, kind, `change the ${kind.toUpperCase()}`, command);
}

export async function resetRetryCounter(transport: Transport, puk: string, newPin: string): Promise<void> {
  const data = Buffer.concat([encodePin('puk', puk), encodePin('pin', newPin, MIN_PIN_LENGTH)]);
  await present(transport, 'puk', 'set a new PIN', { ...RESET_RETRY, data });
}

export async function setRetries(transport: Transport, pinTries: number, pukTries: number): Promise<void> {
  if (![pinTries, pukTries].every((tries) => Number.isInteger(tries) && tries >= 1 && tries <= MAX_TRIES)) {
    throw new KbmError('BadRetryCount', `a card allows 1 to ${MAX_TRIES} tries`);
  }
  await request(transport, 'set the retry counts', { ins: INS.setRetries, p1: pinTries, p2: pukTries });
}

/** Spends every try on the empty value, which no PIN or PUK can be. */
export async function block(transport: Transport, kind: PinKind): Promise<void> {
  const empty = (count: number) => Buffer.alloc(count * PIN_BYTES, PIN_PADDING);
  const command = kind === 'pin' ? { ...VERIFY, data: empty(1) } : { ...RESET_RETRY, data: empty(2) };
  for (let attempt = 0; attempt < MAX_TRIES; attempt++) {
    const { status } = await exchange(transport, command);
    const left = triesLeft(status);
    if (left === undefined) throw new CardStatusError(`block the ${kind.toUpperCase()}`, status);
    if (left === 0) return;
  }
  throw badCardData(`the ${kind.toUpperCase()} never runs out of tries`);
}

export async function reset(transport: Transport): Promise<void> {
  await block(transport, 'pin');
  await block(transport, 'puk');
  await request(transport, 'reset its PIV applet', { ins: INS.reset });
}
