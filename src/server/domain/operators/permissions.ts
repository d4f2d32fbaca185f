// What an operator may do. Callers of other kinds pass these checks: a route's credentials decide about them.
import { isAtLeast, type Role, weakerRole } from '../../../protocol/roles.js';
import type { ErrorReason } from '../../../protocol/schemas/common.js';
import { isAhead } from '../../store/clocks.js';
import { findOperatorToken, type OwnedToken } from '../../store/operator-tokens.js';
import { findOperatorKey, type OperatorKey } from '../../store/operators.js';
import type { Db } from '../../store/tables.js';
import type { Caller, OperatorIdentity } from '../callers/caller.js';
import { badCredentials, Refusal } from '../errors.js';

export const forbidden = (message: string, reason?: ErrorReason) =>
  new Refusal(403, 'NotAuthorized', message, { reason });

export function keyIdentity({ name, role, enrolled, fingerprint }: OperatorKey): OperatorIdentity {
  return { kind: 'operator', name, role, enrolled, fingerprint };
}

export function tokenIdentity(token: OwnedToken): OperatorIdentity {
  return {
    kind: 'operator',
    name: token.operator,
    role: weakerRole(token.role, token.owner_role),
    enrolled: token.enrolled,
    fingerprint: token.made_with,
    token: token.uuid,
  };
}

/** One that was made under a clock that was ahead would otherwise last longer by as much. */
export const isInForce = ({ created, expires }: Pick<OwnedToken, 'created' | 'expires'>, now: number) =>
  expires > now && !isAhead(created, now);

async function presentIdentity(db: Db, { token, fingerprint }: OperatorIdentity, now: number) {
  if (token === undefined) {
    const key = await findOperatorKey(db, fingerprint);
    return key && keyIdentity(key);
  }
  const row = await findOperatorToken(db, token);
  return row && isInForce(row, now) ? tokenIdentity(row) : undefined;
}

/** Called under the write lock, so that the checks below can go by the caller alone. */
export async function confirmOperator(db: Db, caller: OperatorIdentity, now: number): Promise<void> {
  const present = await presentIdentity(db, caller, now);
  if (present?.name !== caller.name)
    throw badCredentials(`the operator's ${caller.token ? 'token has ended' : 'key has been removed'}`);
  if (present.role !== caller.role || present.enrolled !== caller.enrolled)
    throw forbidden("the operator's role or authenticator changed while the request was on its way");
}

export function requireRole(caller: Caller, least: Role): void {
  if (caller.kind !== 'operator' || isAtLeast(caller.role, least)) return;
  const who = caller.token ? 'this token' : caller.name;
  throw forbidden(`this needs the role ${least}, and ${who} has the role ${caller.role}`, 'RoleTooLow');
}

/** Where it depends on stored state, call it within the change that reads that state. */
export function requireSecondFactor(caller: Caller): void {
  if (caller.kind !== 'operator' || caller.enrolled === null || caller.gaveCode) return;
  if (caller.token) {
    const message = `this needs a code from ${caller.name}'s authenticator, and a token cannot give one`;
    throw forbidden(message, 'KeyRequired');
  }
  throw forbidden(`this needs a code from ${caller.name}'s authenticator`, 'CodeRequired');
}

export function requireSelfOrAdmin(caller: Caller, operator: string): void {
  if (caller.kind === 'operator' && caller.name !== operator) requireRole(caller, 'admin');
}

/** For routes that take no other credential. */
export function callingOperator(caller: Caller): OperatorIdentity {
  if (caller.kind === 'operator') return caller;
  throw forbidden('this is for operators only');
}
