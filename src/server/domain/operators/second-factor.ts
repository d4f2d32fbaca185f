// Checking codes. A refusal is returned and not thrown, so that the failure and its delay are committed.
import { backOff } from '../../../common/back-off.js';
import { matchingStep, stepAt } from '../../../protocol/totp.js';
import { findAuthenticator, saveAuthenticator } from '../../store/authenticators.js';
import { isAhead, TOLERANCE_MS } from '../../store/clocks.js';
import type { AuthenticatorRow } from '../../store/tables.js';
import { forbidden } from './permissions.js';
import type { Change } from '../ledger/change.js';
import { Refusal } from '../errors.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';

const DELAYS = { first: 1000, longest: 86_400_000 };
const FAILURES_WHILE_OUTVOTED = 5;

const delaySeconds = (failures: number) => backOff(DELAYS, failures - 1) / 1000;

/** The step of a right code. During a delay no code is looked at, so waiting is the only way to another guess. */
export async function judgeCode(
  { timekeeper }: Uses<'timekeeper'>,
  tx: Change,
  row: AuthenticatorRow,
  secret: Buffer,
  code: string,
): Promise<number | Refusal> {
  // Servers whose clocks disagree do not see each other's delays, so a guesser could go back and forth.
  if (row.failures >= FAILURES_WHILE_OUTVOTED && timekeeper.reckon().isOutvoted)
    return forbidden(
      "wrong codes were given, so none is accepted while this server's clock is in doubt",
      'CodeDelayed',
    );
  const failed = row.delayed_until - delaySeconds(row.failures) * 1000;
  if (tx.now < row.delayed_until && !isAhead(failed, tx.now)) {
    const seconds = Math.ceil((row.delayed_until - tx.now) / 1000);
    return forbidden(`a wrong code was given, so none is accepted for another ${seconds} s`, 'CodeDelayed');
  }
  const step = matchingStep(secret, code, tx.now);
  if (step !== undefined) return step;
  const failures = row.failures + 1;
  const delay = delaySeconds(failures);
  await saveAuthenticator(tx.db, { ...row, failures, delayed_until: tx.now + delay * 1000 });
  tx.record('totp.fail', row.operator, { failures, delay_seconds: delay });
  return forbidden(`the code is wrong, and none is accepted for the next ${delay} s`, 'CodeWrong');
}

/** Uses up an enrolled operator's code, and every earlier one with it. */
export async function spendCode(
  services: Uses<'timekeeper'>,
  tx: Change,
  operator: string,
  code: string,
): Promise<Refusal | undefined> {
  const row = await findAuthenticator(tx.db, operator);
  if (!row?.sealed_secret) return forbidden(`${operator} has no authenticator`);
  const secret = tx.keys.vault.open(bindings.authenticator(operator), row.sealed_secret);
  const step = await judgeCode(services, tx, row, secret, code);
  if (step instanceof Refusal) return step;
  // A step that has yet to come was spent under a wrong clock, unless the wrong clock is this one.
  const isVoid = row.used_step > stepAt(tx.now + TOLERANCE_MS) && !services.timekeeper.reckon().isHeld;
  if (step <= row.used_step && !isVoid)
    return forbidden('the code has been used: wait for the next one', 'CodeUsed');
  await saveAuthenticator(tx.db, { ...row, used_step: step, failures: 0, delayed_until: 0 });
  tx.record('totp.accept', operator);
  return undefined;
}
