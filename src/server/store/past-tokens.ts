// The tokens that a card has put behind it. They outlast the tokens' rows and the card's, so that a disk which
// was away for years is still known to be old. Only the start of each UUID is kept: 5 KB a year for a card.
import { prepared } from './prepared.js';
import type { Db } from './tables.js';

const PREFIX_LENGTH = 13;
/** Eleven years of daily renewals. */
const MAX_KEPT = 4096;

const prefixOf = (uuid: string) => uuid.slice(0, PREFIX_LENGTH);

const selectPast = prepared((db, [guid]: [string]) =>
  db.selectFrom('past_tokens').select('prefixes').where('card', '=', guid),
);

async function readPrefixes(db: Db, guid: string): Promise<Set<string>> {
  return new Set((await selectPast(db, [guid]))[0]?.prefixes.split(' '));
}

/** Returns the test for a token's UUID. */
export async function pastTokensOf(db: Db, guid: string): Promise<(uuid: string) => boolean> {
  const prefixes = await readPrefixes(db, guid);
  return (uuid) => prefixes.has(prefixOf(uuid));
}

export async function addPastTokens(db: Db, guid: string, uuids: string[]): Promise<void> {
  if (uuids.length === 0) return;
  const all = new Set([...(await readPrefixes(db, guid)), ...uuids.map(prefixOf)]);
  const prefixes = [...all].slice(-MAX_KEPT).join(' ');
  await db
    .insertInto('past_tokens')
    .values({ card: guid, prefixes })
    .onConflict((conflict) => conflict.column('card').doUpdateSet({ prefixes }))
    .execute();
}

/** Remembers tokens that a node names and the server does not know. Returns whether any is named for the first time. */
export async function addUnknownTokens(db: Db, guid: string, uuids: string[]): Promise<boolean> {
  // In a row of their own, because they are not behind the card.
  const key = `${guid} unknown`;
  const isListed = await pastTokensOf(db, key);
  const added = uuids.filter((uuid) => !isListed(uuid));
  await addPastTokens(db, key, added);
  return added.length > 0;
}
