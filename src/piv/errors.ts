import { KbmError } from '../common/errors.js';
import { plural } from '../common/text.js';
import { describeStatus } from './status.js';

export type PinKind = 'pin' | 'puk';

const PIN_CODES = {
  pin: { wrong: 'WrongPin', blocked: 'PinBlocked' },
  puk: { wrong: 'WrongPuk', blocked: 'PukBlocked' },
} as const;

/** WrongPin or WrongPuk; with no tries left, PinBlocked or PukBlocked. A card reports at most 15 tries. */
export class PinError extends KbmError {
  readonly triesLeft: number;

  constructor(kind: PinKind, triesLeft: number) {
    const name = kind.toUpperCase();
    if (triesLeft > 0) {
      super(PIN_CODES[kind].wrong, `the ${name} is wrong; ${plural(triesLeft, 'try', 'tries')} left`);
    } else {
      super(PIN_CODES[kind].blocked, `the card's ${name} is blocked`);
    }
    this.triesLeft = triesLeft;
  }
}

/** The card answered with a status word that the caller had no better reading for. */
export class CardStatusError extends KbmError {
  readonly status: number;

  constructor(action: string, status: number) {
    super('CardRefused', `the card refused to ${action}: ${describeStatus(status)}`);
    this.status = status;
  }
}

export function badCardData(problem: string, cause?: unknown): KbmError {
  return new KbmError('BadCardData', `the card's data is damaged: ${problem}`, { cause });
}

export function readerBusy(reader: string): KbmError {
  return new KbmError('ReaderBusy', `another program is using the card in "${reader}"`, {
    hint: "Close it and try again. GnuPG's scdaemon and PKCS#11 agents keep cards open.",
  });
}

export function cardRemoved(reader: string, cause?: unknown): KbmError {
  return new KbmError('CardRemoved', `the card in "${reader}" was removed or stopped answering`, {
    hint: 'Plug it in again and repeat the command.',
    cause,
  });
}
