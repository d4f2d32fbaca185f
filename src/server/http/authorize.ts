// What a route asks of an operator beyond a good signature: a role, perhaps a key, perhaps a code.
import type { FastifyRequest } from 'fastify';
import type { Role } from '../../protocol/roles.js';
import { CODE_HEADER } from '../../protocol/signature.js';
import { isStrict, type SignedRequest } from '../../protocol/signature-verify.js';
import { normalizeCode } from '../../protocol/totp.js';
import { forbidden, requireRole, requireSecondFactor } from '../domain/operators/permissions.js';
import type { Caller, OperatorIdentity } from '../domain/callers/caller.js';
import { badCredentials, Refusal } from '../domain/errors.js';
import { spendCode } from '../domain/operators/second-factor.js';
import type { Uses } from '../domain/uses.js';
import { bodyOf } from './request.js';
import type { Route } from './route.js';

export const leastRole = ({ role, method }: Route): Role => role ?? (method === 'GET' ? 'viewer' : 'admin');

/** Only Triton's clients need loose signatures, and they know nothing of codes, tokens or the newer routes. */
export function checkCoverage(
  request: FastifyRequest,
  signed: SignedRequest,
  route: Route,
  { token }: OperatorIdentity,
): void {
  const hasCode = request.headers[CODE_HEADER] !== undefined;
  if (hasCode && !signed.covered.includes(CODE_HEADER))
    throw badCredentials(`the signature must cover ${CODE_HEADER}`);
  if ((hasCode || token || route.managesOperators) && !isStrict(signed, bodyOf(request).length > 0))
    throw badCredentials(
      'this signature must cover (request-target), date, x-nonce and, with a body, digest',
    );
}

export function checkRole(caller: Caller, route: Route): void {
  requireRole(caller, leastRole(route));
  if (route.managesOperators && caller.kind === 'operator' && caller.token)
    throw forbidden("a token cannot manage operators or tokens: use an operator's key", 'KeyRequired');
}

/**
 * Spends the request's code, in a commit of its own that the handler's failure cannot undo.
 * The signature must have been spent already, or a replay would count as another wrong code.
 */
export async function checkCode(
  services: Uses<'ledger' | 'timekeeper'>,
  request: FastifyRequest,
  route: Route,
  caller: Caller,
): Promise<Caller> {
  const given = request.headers[CODE_HEADER]?.toString();
  // A token's guesses are never looked at, so a leaked one cannot lock its owner out.
  const mayGiveCode = caller.kind === 'operator' && caller.enrolled !== null && !caller.token;
  if (given === undefined || !mayGiveCode || route.admitsItself) {
    if (route.secondFactor) requireSecondFactor(caller);
    return caller;
  }
  const code = normalizeCode(given);
  if (!code) throw new Refusal(400, 'InvalidHeader', `${CODE_HEADER} must be six digits`);
  const refusal = await services.ledger.change(caller, (tx) => spendCode(services, tx, caller.name, code));
  if (refusal) throw refusal;
  return { ...caller, gaveCode: true };
}
