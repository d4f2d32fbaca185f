// Rows as the wire shows them. Nothing here can reveal a secret.
import type { Card, CardWithTokens } from '../../protocol/schemas/cards.js';
import type { RecoveryToken } from '../../protocol/schemas/recovery-tokens.js';
import type { PublicCardRow } from '../store/cards.js';
import type { TokenRow } from '../store/tables.js';

type PublicTokenRow = Omit<TokenRow, 'sealed_secret'>;

export const isoTime = (time: number) => new Date(time).toISOString();

/** The times that tokens and configurations both have. Those not set are left out. */
export function lifeTimes(row: Pick<TokenRow, 'created' | 'staged' | 'activated' | 'expired'>) {
  const optional = (time: number | null) => (time === null ? undefined : isoTime(time));
  return {
    created: isoTime(row.created),
    staged: optional(row.staged),
    activated: optional(row.activated),
    expired: optional(row.expired),
  };
}

export function tokenView(row: PublicTokenRow): RecoveryToken {
  return { uuid: row.uuid, pivtoken: row.card, recovery_configuration: row.configuration, ...lifeTimes(row) };
}

export function cardView(row: PublicCardRow): Card {
  return {
    guid: row.guid,
    cn_uuid: row.cn_uuid,
    model: row.model ?? undefined,
    serial: row.serial ?? undefined,
    pubkeys: JSON.parse(row.pubkeys) as Card['pubkeys'],
    attested: row.attested_by !== null,
    created: isoTime(row.created),
  };
}

export function cardWithTokensView(row: PublicCardRow, tokens: PublicTokenRow[]): CardWithTokens {
  return { ...cardView(row), recovery_tokens: tokens.map(tokenView) };
}
