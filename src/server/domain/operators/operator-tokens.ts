// Operators' tokens for scripts. authority.ts decides what one may do.
import { randomUUID } from 'node:crypto';
import type { z } from 'zod';
import { formatOperatorToken, OPERATOR_TOKEN_BYTES } from '../../../protocol/operator-token.js';
import { weakerRole } from '../../../protocol/roles.js';
import type { PageQuery } from '../../../protocol/schemas/common.js';
import type {
  createOperatorTokenSchema,
  IssuedOperatorToken,
  OperatorToken,
} from '../../../protocol/schemas/operators.js';
import {
  deleteOperatorTokens,
  findOperatorToken,
  insertOperatorToken,
  listOperatorTokenRows,
  type OwnedToken,
  tokensOfOperator,
} from '../../store/operator-tokens.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { OperatorTokenRow } from '../../store/tables.js';
import { callingOperator, isInForce, requireRole, requireSelfOrAdmin } from './permissions.js';
import type { Caller } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound } from '../errors.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

const MAX_TOKENS = 100;

function view(row: Omit<OwnedToken, 'sealed_secret' | 'enrolled'>, now: number): OperatorToken {
  return {
    uuid: row.uuid,
    operator: row.operator,
    role: weakerRole(row.role, row.owner_role),
    made_with: row.made_with,
    comment: row.comment,
    created: isoTime(row.created),
    expires: isoTime(row.expires),
    expired: !isInForce(row, now),
  };
}

/** Returns the operator's tokens that are left. */
export async function revokeTokensOf(
  tx: Change,
  operator: string,
  why: string,
  isChosen: (token: OperatorTokenRow) => boolean,
): Promise<OperatorTokenRow[]> {
  const tokens = await tokensOfOperator(tx.db, operator);
  const uuids = tokens.filter(isChosen).map(({ uuid }) => uuid);
  await deleteOperatorTokens(tx.db, uuids);
  for (const uuid of uuids) tx.record('operator-token.revoke', operator, { uuid, why });
  return tokens.filter((token) => !isChosen(token));
}

/** Always the caller's own, so that nobody acts under another's name. */
export async function createOperatorToken(
  { random, timekeeper }: Uses<'random' | 'timekeeper'>,
  tx: Change,
  { role, lifetime, comment }: z.output<typeof createOperatorTokenSchema>,
): Promise<IssuedOperatorToken> {
  const { name: operator, role: owner_role, fingerprint: made_with } = callingOperator(tx.caller);
  requireRole(tx.caller, role);
  const { earliest } = timekeeper.reckon();
  const left = await revokeTokensOf(tx, operator, 'expired', ({ expires }) => expires <= earliest);
  if (left.filter(({ expires }) => expires > tx.now).length >= MAX_TOKENS)
    throw invalid(`an operator may have at most ${MAX_TOKENS} tokens: revoke one first`);
  const [uuid, secret] = [randomUUID(), random(OPERATOR_TOKEN_BYTES)];
  const row = {
    uuid,
    operator,
    made_with,
    role,
    comment,
    created: tx.now,
    expires: tx.now + lifetime * 1000,
  };
  const sealed_secret = tx.keys.vault.seal(bindings.operatorToken(row), secret);
  await insertOperatorToken(tx.db, { ...row, sealed_secret });
  tx.record('operator-token.create', operator, { uuid, role, expires: isoTime(row.expires), comment });
  return { ...view({ ...row, owner_role }, tx.now), token: formatOperatorToken(uuid, secret) };
}

/** An admin sees everybody's. */
export async function listOperatorTokens(
  { store, clock }: Uses<'clock' | 'store'>,
  caller: Caller,
  query: PageQuery,
): Promise<Page<OperatorToken>> {
  const { name, role } = callingOperator(caller);
  const page = await listOperatorTokenRows(store.reader, role === 'admin' ? undefined : name, query);
  return mapPage(page, (row) => view(row, clock.now()));
}

export async function revokeOperatorToken(tx: Change, uuid: string): Promise<void> {
  const row = await findOperatorToken(tx.db, uuid);
  if (!row) throw notFound(`operator token ${uuid}`);
  requireSelfOrAdmin(tx.caller, row.operator);
  await revokeTokensOf(tx, row.operator, 'asked', (token) => token.uuid === uuid);
}
