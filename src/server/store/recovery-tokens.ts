import { prepared } from './prepared.js';
import type { Db, TokenRow } from './tables.js';

const selectTokens = prepared((db, guids: string[]) =>
  db.selectFrom('recovery_tokens').selectAll().where('card', 'in', guids).orderBy('ordinal'),
);

/** Oldest first. */
export function tokensOfCard(db: Db, guid: string): Promise<TokenRow[]> {
  return selectTokens(db, [guid]);
}

/** By GUID, oldest first. */
export async function tokensOfCards(db: Db, guids: string[]): Promise<Map<string, TokenRow[]>> {
  const tokens = new Map(guids.map((guid): [string, TokenRow[]] => [guid, []]));
  if (guids.length === 0) return tokens;
  for (const token of await selectTokens(db, guids)) tokens.get(token.card)?.push(token);
  return tokens;
}

export async function insertToken(db: Db, token: TokenRow): Promise<void> {
  await db.insertInto('recovery_tokens').values(token).execute();
}

export async function updateTokens(
  db: Db,
  guid: string,
  uuids: string[],
  changes: Partial<TokenRow>,
): Promise<void> {
  if (uuids.length === 0) return;
  const query = db.updateTable('recovery_tokens').set(changes);
  await query.where('card', '=', guid).where('uuid', 'in', uuids).execute();
}

export async function deleteTokens(db: Db, guid: string, uuids: string[]): Promise<void> {
  if (uuids.length === 0) return;
  await db.deleteFrom('recovery_tokens').where('card', '=', guid).where('uuid', 'in', uuids).execute();
}

/** Returns how many went, which is at most `limit`. */
export async function deleteTokensDatedBefore(db: Db, lived: number, limit: number): Promise<number> {
  const old = db
    .selectFrom('recovery_tokens')
    .select(['card', 'uuid'])
    .where('expired', 'is not', null)
    .where('dated', '<', lived)
    .limit(limit);
  const result = await db
    .deleteFrom('recovery_tokens')
    .where((eb) => eb(eb.refTuple('card', 'uuid'), 'in', old.$asTuple('card', 'uuid')))
    .executeTakeFirst();
  return Number(result.numDeletedRows);
}
