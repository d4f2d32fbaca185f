import { KbmError } from '../common/errors.js';
import { installHint } from '../common/package.js';
import { cardRemoved, readerBusy } from './errors.js';
import type { HelperReply } from './pcsc-messages.js';

/** The low byte of PC/SC's codes, which all begin 0x801000. */
const NO_SERVICE = [0x1d, 0x1e];
const SHARING_VIOLATION = 0x0b;
const SECURITY_VIOLATION = 0x6a;
/** Older libraries report a closed connection as a transport error, and newer ones as a security violation. */
const HUNG_UP = [0x13, SECURITY_VIOLATION];
/** Unknown reader, no card, not transacted, reader unavailable, no readers; mute, unpowered, reset, removed. */
const CARD_GONE = [0x09, 0x0c, 0x16, 0x17, 0x2e, 0x66, 0x67, 0x68, 0x69];

const RESTART_HINT =
  "Try again. If it keeps happening, run 'systemctl restart pcscd' and plug the card in anew.";

function noPcscd(problem: string, cause: unknown): KbmError {
  return new KbmError('NoPcscd', `pcscd, the smart card service, ${problem}`, {
    hint: "Install it with 'apt install pcscd' (on Red Hat, pcsc-lite) and start it with 'systemctl start pcscd.socket'.",
    cause,
  });
}

/** pcscd hangs up on a client that polkit rejects, and refuses the connection to a card that polkit forbids. */
function isDenial(error: string, code: number): boolean {
  if (error.startsWith('SCardEstablishContext')) return HUNG_UP.includes(code);
  return error.startsWith('SCardConnect') && code === SECURITY_VIOLATION;
}

export function pcscError({ error = '', unloadable }: HelperReply, reader: string): KbmError {
  const cause = new Error(error);
  if (unloadable) {
    const problem = 'the pcsclite addon, which reaches cards, is missing or was built for another Node';
    return new KbmError('PcscMissing', problem, {
      hint: installHint(
        'kbm-common',
        "Run 'apt install pcscd libpcsclite-dev g++ make python3', then install kbm again.",
      ),
      cause,
    });
  }
  const code = Number.parseInt(/\(0x(?:f{8})?801000([0-9a-f]{2})\)/i.exec(error)?.[1] ?? '', 16);
  if (NO_SERVICE.includes(code)) return noPcscd('is not running', cause);
  if (code === SHARING_VIOLATION) return readerBusy(reader);
  if (CARD_GONE.includes(code)) return cardRemoved(reader, cause);
  if (isDenial(error, code)) {
    return new KbmError('PcscDenied', 'pcscd denied this user permission to use cards', {
      hint: 'Run as root, or allow org.debian.pcsc-lite.access_pcsc and access_card in a polkit rule.',
      cause,
    });
  }
  if (HUNG_UP.includes(code)) return noPcscd('stopped or dropped the connection', cause);
  return new KbmError('PcscFailed', `PC/SC failed: ${error}`, { hint: RESTART_HINT });
}

export function noAnswer(milliseconds: number): KbmError {
  const problem = `pcscd or the card did not answer within ${milliseconds / 1000} s`;
  return new KbmError('PcscTimeout', problem, { hint: RESTART_HINT });
}

export function helperFailed(reason: string): KbmError {
  return new KbmError('PcscFailed', `the process that talks to pcscd failed: ${reason}`, {
    hint: RESTART_HINT,
  });
}
