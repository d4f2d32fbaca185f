// Setting up and removing authenticators. A new secret is only an offer until a right code shows that it was saved.
import type { Operator, TotpOffer } from '../../../protocol/schemas/operators.js';
import { encodeBase32, TOTP_SECRET_BYTES } from '../../../protocol/totp.js';
import { deleteAuthenticator, findAuthenticator, saveAuthenticator } from '../../store/authenticators.js';
import { isAhead } from '../../store/clocks.js';
import { callingOperator, requireSelfOrAdmin } from './permissions.js';
import type { Change } from '../ledger/change.js';
import { invalid, Refusal } from '../errors.js';
import { revokeTokensOf } from './operator-tokens.js';
import { describeOperator } from './operators.js';
import { bindings } from '../ledger/sealed.js';
import { judgeCode } from './second-factor.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

const OFFER_MS = 15 * 60_000;
const UNENROLLED = { sealed_secret: null, enrolled: null, used_step: 0, failures: 0, delayed_until: 0 };

/** An authenticator that is enrolled stays in force meanwhile, and so does a delay. */
export async function offerSecret({ random }: Uses<'random'>, tx: Change): Promise<TotpOffer> {
  const operator = callingOperator(tx.caller).name;
  const row = (await findAuthenticator(tx.db, operator)) ?? { operator, ...UNENROLLED };
  const secret = random(TOTP_SECRET_BYTES);
  const sealed_offer = tx.keys.vault.seal(bindings.authenticatorOffer(operator), secret);
  await saveAuthenticator(tx.db, { ...row, sealed_offer, offered: tx.now });
  tx.record('totp.offer', operator);
  return { operator, secret: encodeBase32(secret), expires: isoTime(tx.now + OFFER_MS) };
}

/** The refusal of a wrong code is returned, so that the failure is committed. */
export async function confirmOffer(
  services: Uses<'timekeeper'>,
  tx: Change,
  code: string,
): Promise<Operator | Refusal> {
  const operator = callingOperator(tx.caller).name;
  const row = await findAuthenticator(tx.db, operator);
  const offered = row?.offered ?? 0;
  if (!row?.sealed_offer || tx.now >= offered + OFFER_MS || isAhead(offered, tx.now))
    throw invalid('no new authenticator is waiting for its first code: run "kbmctl operator totp"');
  const secret = tx.keys.vault.open(bindings.authenticatorOffer(operator), row.sealed_offer);
  const step = await judgeCode(services, tx, row, secret, code);
  if (step instanceof Refusal) return step;
  await saveAuthenticator(tx.db, {
    operator,
    sealed_secret: tx.keys.vault.seal(bindings.authenticator(operator), secret),
    enrolled: tx.now,
    used_step: step,
    sealed_offer: null,
    offered: null,
    failures: 0,
    delayed_until: 0,
  });
  tx.record('totp.enrol', operator, { replaced: row.enrolled !== null });
  return describeOperator(tx.db, operator);
}

export async function removeAuthenticator(tx: Change, name: string): Promise<void> {
  requireSelfOrAdmin(tx.caller, name);
  const operator = await describeOperator(tx.db, name);
  if (!(await findAuthenticator(tx.db, name))) return;
  // These would otherwise gain all that the authenticator kept from them.
  if (operator.enrolled !== null)
    await revokeTokensOf(tx, name, 'authenticator removed', ({ role }) => role !== 'viewer');
  await deleteAuthenticator(tx.db, name);
  tx.record('totp.remove', name);
}
