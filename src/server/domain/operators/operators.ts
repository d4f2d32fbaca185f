// Operators and their keys. Changes are serial across all servers, so a check made within one holds at its commit.
import type { KeyObject } from 'node:crypto';
import { KbmError, messageOf } from '../../../common/errors.js';
import { parseSshKey, sshFingerprint } from '../../../common/crypto/ssh-key.js';
import type { PageQuery } from '../../../protocol/schemas/common.js';
import {
  type AddOperatorRequest,
  MAX_OPERATOR_KEYS,
  type Operator,
  type UpdateOperatorRequest,
} from '../../../protocol/schemas/operators.js';
import {
  deleteOperator,
  deleteOperatorKey,
  findOperator,
  findOperatorKey,
  insertOperator,
  insertOperatorKey,
  keysOfOperators,
  listOperatorRows,
  type OperatorState,
  someAdminHasKey,
  updateRole,
} from '../../store/operators.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { Db, OperatorKeyRow } from '../../store/tables.js';
import { requireRole, requireSelfOrAdmin } from './permissions.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound } from '../errors.js';
import { revokeTokensOf } from './operator-tokens.js';
import { isoTime } from '../views.js';

const MIN_RSA_BITS = 2048;

export function checkOperatorKey(key: KeyObject): KeyObject {
  if ((key.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) >= MIN_RSA_BITS) return key;
  throw new KbmError('BadKey', `an operator's RSA key must have at least ${MIN_RSA_BITS} bits`);
}

function parseKey(text: string): KeyObject {
  try {
    return checkOperatorKey(parseSshKey(text));
  } catch (error) {
    throw invalid(messageOf(error));
  }
}

function operatorView({ name, role, created, enrolled }: OperatorState, keys: OperatorKeyRow[]): Operator {
  return {
    name,
    role,
    created: isoTime(created),
    enrolled: enrolled === null ? null : isoTime(enrolled),
    keys: keys.map(({ fingerprint, public_key, created }) => ({
      fingerprint,
      public_key,
      created: isoTime(created),
    })),
  };
}

export async function describeOperator(db: Db, name: string): Promise<Operator> {
  const row = await findOperator(db, name);
  if (!row) throw notFound(`operator ${name}`);
  return operatorView(row, await keysOfOperators(db, [name]));
}

export async function listOperators(db: Db, query: PageQuery): Promise<Page<Operator>> {
  const page = await listOperatorRows(db, query);
  const keys = new Map(page.items.map(({ name }): [string, OperatorKeyRow[]] => [name, []]));
  for (const key of await keysOfOperators(db, [...keys.keys()])) keys.get(key.operator)?.push(key);
  return mapPage(page, (row) => operatorView(row, keys.get(row.name) ?? []));
}

/** Call it after the change, which the throw undoes. */
async function keepAnAdmin({ db }: Change, name: string): Promise<void> {
  if (await someAdminHasKey(db)) return;
  throw invalid(
    `${name} is the last admin, and must keep that role and a key: add another admin first`,
    'LastAdmin',
  );
}

async function addKeys(tx: Change, name: string, texts: string[]): Promise<void> {
  for (const key of texts.map(parseKey)) {
    const fingerprint = sshFingerprint(key);
    const holder = (await findOperatorKey(tx.db, fingerprint))?.name;
    if (holder === name) continue;
    if (holder) throw invalid(`the key ${fingerprint} belongs to the operator ${holder}`);
    await insertOperatorKey(tx.db, name, key, tx.now);
    tx.record('operator.add-key', name, { key: fingerprint });
  }
}

async function removeKey(tx: Change, name: string, given: string): Promise<void> {
  const key = await findOperatorKey(
    tx.db,
    given.startsWith('SHA256:') ? given : given.toLowerCase().replace(/^md5:/, ''),
  );
  if (key?.name !== name) throw invalid(`${name} has no key with the fingerprint ${given}`);
  // Whoever stole the key may have made tokens with it.
  await revokeTokensOf(tx, name, 'key removed', ({ made_with }) => made_with === key.fingerprint);
  await deleteOperatorKey(tx.db, key.fingerprint);
  tx.record('operator.remove-key', name, { key: key.fingerprint });
}

export async function addOperator(tx: Change, { name, role, keys }: AddOperatorRequest): Promise<Operator> {
  if (await findOperator(tx.db, name))
    throw invalid(`the operator ${name} exists: "kbmctl operator update" changes a role or keys`);
  await insertOperator(tx.db, { name, role, created: tx.now });
  tx.record('operator.add', name, { role });
  await addKeys(tx, name, keys);
  return describeOperator(tx.db, name);
}

export async function updateOperator(
  tx: Change,
  name: string,
  { role, add_keys = [], remove_keys = [] }: UpdateOperatorRequest,
): Promise<Operator> {
  requireSelfOrAdmin(tx.caller, name);
  const before = await describeOperator(tx.db, name);
  if (role !== undefined && role !== before.role) {
    requireRole(tx.caller, 'admin');
    await updateRole(tx.db, name, role);
    tx.record('operator.change-role', name, { from: before.role, to: role });
  }
  for (const fingerprint of new Set(remove_keys)) await removeKey(tx, name, fingerprint);
  await addKeys(tx, name, add_keys);
  await keepAnAdmin(tx, name);
  const after = await describeOperator(tx.db, name);
  // No limit may keep whoever has the server's folder out.
  if (add_keys.length > 0 && after.keys.length > MAX_OPERATOR_KEYS && tx.caller.kind !== 'server')
    throw invalid(`an operator may have at most ${MAX_OPERATOR_KEYS} keys`);
  return after;
}

export async function removeOperator(tx: Change, name: string): Promise<void> {
  const { role, keys } = await describeOperator(tx.db, name);
  await revokeTokensOf(tx, name, 'operator removed', () => true);
  await deleteOperator(tx.db, name);
  await keepAnAdmin(tx, name);
  tx.record('operator.remove', name, { role, keys: keys.map(({ fingerprint }) => fingerprint) });
}
