// Every sealed column is declared here, so that a change of master key misses none.
import { sql } from 'kysely';
import type { CardRow, Db, HistoryRow, NodeCaRow, OperatorTokenRow } from '../../store/tables.js';
import type { Binding, Vault } from './vault.js';

type Owner = Pick<CardRow, 'guid' | 'auth_key'>;

/** A card's secrets are bound to its 9e key, so writing another key into its row opens nothing. */
export const bindings = {
  auditKey: (): Binding => ['audit-key'],
  nodeCa: (ca: Omit<NodeCaRow, 'sealed_key'>): Binding => ['node-ca', ca.ordinal, ca.certificate],
  pin: ({ guid, auth_key }: Owner): Binding => ['pin', guid, auth_key],
  token: ({ guid, auth_key }: Owner, uuid: string): Binding => ['recovery-token', guid, auth_key, uuid],
  history: ({ guid, deleted }: Pick<HistoryRow, 'guid' | 'deleted'>): Binding => ['history', guid, deleted],
  authenticator: (operator: string): Binding => ['authenticator', operator],
  authenticatorOffer: (operator: string): Binding => ['authenticator-offer', operator],
  /** Editing a token's owner, role or expiry in the database leaves it useless. */
  operatorToken: ({ uuid, operator, role, expires }: Omit<OperatorTokenRow, 'sealed_secret'>): Binding => [
    'operator-token',
    uuid,
    operator,
    role,
    expires,
  ],
};

type Reseal = (binding: Binding, sealed: string) => string;

const ROWS_AT_ONCE = 200;

async function resealCards(db: Db, reseal: Reseal): Promise<void> {
  for (let after = ''; ; ) {
    const cards = await db
      .selectFrom('cards')
      .select(['guid', 'auth_key', 'sealed_pin'])
      .where('guid', '>', after)
      .orderBy('guid')
      .limit(ROWS_AT_ONCE)
      .execute();
    const [first, last] = [cards[0], cards.at(-1)];
    if (!first || !last) return;
    const tokens = await db
      .selectFrom('recovery_tokens')
      .innerJoin('cards', 'cards.guid', 'recovery_tokens.card')
      .select(['guid', 'auth_key', 'uuid', 'sealed_secret'])
      .where((eb) => eb.between('card', first.guid, last.guid))
      .execute();
    for (const card of cards) {
      const sealed = reseal(bindings.pin(card), card.sealed_pin);
      await sql`update cards set sealed_pin = ${sealed} where guid = ${card.guid}`.execute(db);
    }
    for (const token of tokens) {
      const sealed = reseal(bindings.token(token, token.uuid), token.sealed_secret);
      await sql`update recovery_tokens set sealed_secret = ${sealed}
        where card = ${token.guid} and uuid = ${token.uuid}`.execute(db);
    }
    after = last.guid;
  }
}

async function resealNodeCas(db: Db, reseal: Reseal): Promise<void> {
  for (const ca of await db.selectFrom('node_cas').selectAll().execute()) {
    const sealed_key = reseal(bindings.nodeCa(ca), ca.sealed_key);
    await db.updateTable('node_cas').set({ sealed_key }).where('ordinal', '=', ca.ordinal).execute();
  }
}

async function resealHistory(db: Db, reseal: Reseal): Promise<void> {
  const entries = db
    .selectFrom('card_history')
    .select(['ordinal', 'guid', 'deleted', 'sealed_record'])
    .orderBy('ordinal')
    .limit(ROWS_AT_ONCE);
  for (let after: number | undefined = 0; after !== undefined; ) {
    const page: Awaited<ReturnType<typeof entries.execute>> = await entries
      .where('ordinal', '>', after)
      .execute();
    for (const entry of page) {
      const sealed = reseal(bindings.history(entry), entry.sealed_record);
      await sql`update card_history set sealed_record = ${sealed} where ordinal = ${entry.ordinal}`.execute(
        db,
      );
    }
    after = page.at(-1)?.ordinal;
  }
}

async function resealOperators(db: Db, reseal: Reseal): Promise<void> {
  const authenticators = await db.selectFrom('authenticators').selectAll().execute();
  for (const { operator, sealed_secret, sealed_offer } of authenticators) {
    const resealed = {
      sealed_secret: sealed_secret && reseal(bindings.authenticator(operator), sealed_secret),
      sealed_offer: sealed_offer && reseal(bindings.authenticatorOffer(operator), sealed_offer),
    };
    await db.updateTable('authenticators').set(resealed).where('operator', '=', operator).execute();
  }
  for (const token of await db.selectFrom('operator_tokens').selectAll().execute()) {
    const sealed_secret = reseal(bindings.operatorToken(token), token.sealed_secret);
    await db.updateTable('operator_tokens').set({ sealed_secret }).where('uuid', '=', token.uuid).execute();
  }
}

async function resealAuditKey(db: Db, reseal: Reseal): Promise<void> {
  const head = await db.selectFrom('head').select('sealed_audit_key').executeTakeFirstOrThrow();
  const sealed_audit_key = reseal(bindings.auditKey(), head.sealed_audit_key);
  await db.updateTable('head').set({ sealed_audit_key }).execute();
}

/** Moves the whole database from one master key to another. Call it with the write lock held. */
export async function resealAll(db: Db, from: Vault, to: Vault): Promise<void> {
  const reseal: Reseal = (binding, sealed) => to.seal(binding, from.open(binding, sealed));
  for (const step of [resealAuditKey, resealCards, resealHistory, resealOperators, resealNodeCas])
    await step(db, reseal);
  await db.updateTable('head').set({ master_key_id: to.keyId }).execute();
}
