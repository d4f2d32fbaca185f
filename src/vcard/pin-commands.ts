import { secretsEqual } from '../common/bytes.js';
import { nameOf } from '../piv/algorithms.js';
import type { PinKind } from '../piv/errors.js';
import { atLeast } from '../piv/firmware.js';
import { REFERENCES } from '../piv/instructions.js';
import { OBJECTS } from '../piv/objects.js';
import { MIN_PIN_LENGTH, PIN_BYTES, PIN_PADDING } from '../piv/pin.js';
import { formatSlot, SLOTS } from '../piv/slots.js';
import { SW } from '../piv/status.js';
import { type Chip, demand, demandManagement, type Handler, newSession, NO_DATA, Refusal } from './chip.js';
import { factoryPin, factorySecrets } from './state.js';

const LOG_OUT = 0xff;
const KNOWN_BLOCKLIST = ['123456', '12345678', '123123', 'abc123', 'password'];

const triesStatus = (left: number) => SW.wrongPin | Math.min(left, 15);

function setVerified({ session }: Chip, verified: boolean): void {
  session.pinVerified = session.pinFresh = verified;
}

/** Takes a try and checks the value. The caller gives the tries back once the whole command has succeeded. */
function spendTry(chip: Chip, kind: PinKind, offered: Buffer): void {
  const stored = chip.state[kind];
  demand(stored.triesLeft > 0, SW.blocked);
  stored.triesLeft--;
  if (secretsEqual(offered, Buffer.from(stored.value, 'hex'))) return;
  if (kind === 'pin') setVerified(chip, false);
  throw new Refusal(stored.triesLeft === 0 ? SW.blocked : triesStatus(stored.triesLeft));
}

function refill({ state }: Chip, kind: PinKind): void {
  state[kind].triesLeft = state[kind].triesAllowed;
}

function isAcceptable({ model, quirks }: Chip, kind: PinKind, padded: Buffer): boolean {
  const bytes = padded.subarray(0, padded.findLastIndex((byte) => byte !== PIN_PADDING) + 1);
  const countsCodePoints = atLeast(model.firmware, 5, 7);
  if (countsCodePoints && kind === 'puk' && bytes.some((byte) => byte > 0x7f)) return false;
  const text = bytes.toString(countsCodePoints ? 'utf8' : 'latin1');
  const characters = Array.from(text);
  if (characters.length < (model.fips ? PIN_BYTES : MIN_PIN_LENGTH)) return false;
  if (!quirks.pinComplexity) return true;
  return new Set(characters).size > 1 && ![...KNOWN_BLOCKLIST, ...quirks.blocklist].includes(text);
}

/** `data` is the value of `proof`, then the new value of `target`. */
function replace(chip: Chip, proof: PinKind, target: PinKind, data: Buffer): Buffer {
  demand(data.length === 2 * PIN_BYTES, SW.badData);
  spendTry(chip, proof, data.subarray(0, PIN_BYTES));
  const next = data.subarray(PIN_BYTES);
  if (!isAcceptable(chip, target, next)) {
    if (!chip.quirks.refusedPinCostsTry) chip.state[proof].triesLeft++;
    throw new Refusal(SW.notAllowed);
  }
  chip.state[target].value = next.toString('hex');
  refill(chip, proof);
  refill(chip, target);
  return NO_DATA;
}

function answerQuery({ state, session, quirks }: Chip): Buffer {
  demand(state.pin.triesLeft > 0, quirks.blockedQueryStatus);
  demand(session.pinVerified && quirks.queryShowsVerified, triesStatus(state.pin.triesLeft));
  return NO_DATA;
}

export const verify: Handler = (chip, { p1, p2, data }) => {
  demand(p2 === REFERENCES.pin, SW.noSuchKey);
  if (p1 === LOG_OUT && data.length === 0 && atLeast(chip.model.firmware, 5, 4, 3)) {
    setVerified(chip, false);
    return NO_DATA;
  }
  demand(p1 === 0, SW.badParameters);
  if (data.length === 0) return answerQuery(chip);
  demand(data.length === PIN_BYTES, SW.badData);
  spendTry(chip, 'pin', data);
  refill(chip, 'pin');
  setVerified(chip, true);
  return NO_DATA;
};

export const changeReference: Handler = (chip, { p1, p2, data }) => {
  const kind = nameOf(REFERENCES, p2);
  demand(p1 === 0 && (kind === 'pin' || kind === 'puk'), SW.noSuchKey);
  return replace(chip, kind, kind, data);
};

export const resetRetryCounter: Handler = (chip, { p1, p2, data }) => {
  demand(p1 === 0 && p2 === REFERENCES.pin, SW.noSuchKey);
  return replace(chip, 'puk', 'pin', data);
};

export const setRetries: Handler = (chip, { p1, p2 }) => {
  demandManagement(chip);
  demand(chip.session.pinVerified, SW.notAuthenticated);
  demand(p1 > 0 && p2 > 0, SW.badData);
  chip.state.pin = factoryPin('pin', p1);
  chip.state.puk = factoryPin('puk', p2);
  return NO_DATA;
};

function only<Value>(table: Record<string, Value>, kept: string): Record<string, Value> {
  return Object.fromEntries(Object.entries(table).filter(([name]) => name === kept));
}

export const reset: Handler = (chip) => {
  const { state } = chip;
  demand(state.pin.triesLeft === 0 && state.puk.triesLeft === 0, SW.notAllowed);
  Object.assign(state, factorySecrets(chip.model));
  state.keys = only(state.keys, formatSlot(SLOTS.attestation));
  state.objects = only(state.objects, OBJECTS.attestationCertificate.toString(16));
  chip.session = newSession();
  return NO_DATA;
};
