import { KbmError, messageOf } from '../../common/errors.js';

export type Check =
  | 'settings'
  | 'card'
  | 'pin-tries'
  | 'server'
  | 'certificate'
  | 'node-certificate'
  | 'policy'
  | 'volume'
  | 'copy'
  | 'crypttab'
  | 'initramfs'
  | 'unit'
  | 'version';

/** `unchecked` is for what the boot needs and could not be tested. */
export type State = 'ok' | 'info' | 'warning' | 'unchecked' | 'failed';

/** Programs rely on `check`, `state` and `code`. None of it is secret. */
export interface Finding {
  check: Check;
  /** Which one, where there can be several: a URL, a volume, an image, a unit or a program. */
  subject: string | null;
  state: State;
  /** Names the trouble, as an error's code does. */
  code: string | null;
  message: string;
  fix: string | null;
}

/** For an error that brings no next step of its own. */
const USUAL_FIX = "Mend that, and run 'kbmadm doctor' again as root.";

/** Makes the findings about one thing. */
export function about(check: Check, subject: string | null = null) {
  const plain = (state: State) => (message: string) =>
    ({ check, subject, state, code: null, message, fix: null }) satisfies Finding;
  const trouble =
    (state: State) =>
    (code: string, message: string, fix: string | null = null): Finding => ({
      ...plain(state)(message),
      code,
      fix,
    });
  const failed = trouble('failed');
  return {
    ok: plain('ok'),
    info: plain('info'),
    warning: trouble('warning'),
    unchecked: trouble('unchecked'),
    failed,
    error: (error: unknown) =>
      error instanceof KbmError
        ? failed(error.code, error.message, error.hint ?? USUAL_FIX)
        : failed('Unexpected', messageOf(error), USUAL_FIX),
  };
}

export const isFailure = ({ state }: Finding) => state === 'failed';

/** What is not known to work counts against the boot. */
export const standsInTheWay = ({ state }: Finding) => state === 'failed' || state === 'unchecked';

export const asWarning = (finding: Finding): Finding =>
  standsInTheWay(finding) ? { ...finding, state: 'warning' } : finding;
