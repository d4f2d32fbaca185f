import { sql } from 'kysely';
import { expect, it } from 'vitest';
import { auditRecordSchema } from '../../../../src/protocol/schemas/audit.js';
import { moveCard, releasePin } from '../../../../src/server/domain/cards/cards.js';
import { deleteCard } from '../../../../src/server/domain/cards/history.js';
import { Ledger } from '../../../../src/server/domain/ledger/ledger.js';
import { softwareCard, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { startReadyServer } from '../../../support/server.js';

const DAY = 86_400_000;

onEachEngine('the audit trail', (engine) => {
  /** A server with records 1 to 7: init, a configuration, a card, its token and that token's release, two PINs. */
  async function busyServer(settings = {}) {
    const server = await startReadyServer({ engine, settings });
    const card = await server.register();
    const pin = (as = card.signer) => server.request('GET', `${card.path}/pin`, { as });
    await Promise.all([pin(), pin()]);
    return {
      ...server,
      card,
      pin,
      verify: async (query = '') => (await server.asOperator('GET', `/audit/verify${query}`)).body,
      /** As someone would who has the database and not the master key. */
      edit: (...statements) =>
        server.services.store.writer.transaction().execute(async (db) => {
          for (const text of statements) await sql.raw(text).execute(db);
        }),
    };
  }

  it('says who did what, when and from where', async () => {
    const server = await busyServer();
    const { card } = server;
    const released = await server.pin();
    await server.pin(server.operator);
    const next = softwareCard();
    await server.ok('POST', `${card.path}/replace`, { as: tokenSigner(card.token), body: next.body });
    await server.pin();
    await server.asOperator('DELETE', next.path);
    const records = auditRecordSchema
      .strict()
      .array()
      .parse(await server.audit(`subject=${card.guid}`));
    const own = `card:${card.guid}`;
    expect(records.map(({ actor, action }) => [actor, action])).toEqual([
      [own, 'card.create'],
      [own, 'token.create'],
      [own, 'token.release'],
      ...Array(3).fill([own, 'pin.release']),
      ['anonymous', 'credential.refuse'],
      [`token:${card.token.uuid}`, 'card.replace'],
      ['anonymous', 'credential.refuse'],
    ]);
    expect(records[5]).toMatchObject({ address: '127.0.0.1', request_id: released.headers['request-id'] });
    expect(Math.abs(Date.parse(records[5].time) - Date.parse(released.headers.date))).toBeLessThan(60_000);
    expect(await server.audit('order=newest&limit=1')).toMatchObject([
      { actor: 'operator:admin', action: 'card.delete' },
    ]);
  });

  it('is filtered and paged', async () => {
    const server = await busyServer();
    const numbers = async (query) => (await server.audit(query)).map(({ sequence }) => sequence);
    server.clock.advance(DAY);
    await server.pin();
    const midday = new Date(server.clock.now() - DAY / 2).toISOString();
    expect(await numbers(`since=${midday}`)).toEqual([8]);
    expect(await numbers(`until=${midday}&action=pin.release`)).toEqual([6, 7]);
    expect(await numbers('actor=operator:admin')).toEqual([2]);
    const { headers } = await server.asOperator('GET', '/audit?order=newest&limit=3');
    expect(await numbers(`order=newest&limit=2&cursor=${headers['next-cursor']}`)).toEqual([5, 4]);
    expect((await server.asOperator('GET', '/audit?cursor=x')).status).toBe(409);
  });

  it('finds an edit to any field', async () => {
    const server = await busyServer();
    for (const column of ['actor', 'address', 'action', 'subject', 'request_id', 'detail', 'hash', 'time']) {
      const [spoil, mend] =
        column === 'time' ? ['time + 1', 'time - 1'] : [`'x' || ${column}`, `substr(${column}, 2)`];
      await server.edit(`update audit set ${column} = ${spoil} where sequence = 4`);
      expect(await server.verify()).toMatchObject({ ok: false, records: 3, problem: { sequence: 4 } });
      expect(await server.audit()).toHaveLength(7);
      await server.edit(`update audit set ${column} = ${mend} where sequence = 4`);
    }
    expect(await server.verify()).toMatchObject({ ok: true, records: 7 });
  });

  it.each([
    ['from the middle', 4, ['delete from audit where sequence = 4']],
    ['from the start', 1, ['delete from audit where sequence < 3']],
    ['from the end', 7, ['delete from audit where sequence = 7']],
    [
      'from the end, with the head moved back',
      6,
      [
        'delete from audit where sequence > 5',
        'update head set sequence = 5, link = (select hash from audit where sequence = 5)',
      ],
    ],
    [
      'as if they had been pruned',
      2,
      [
        'update head set pruned_sequence = 2, pruned_hash = (select hash from audit where sequence = 2)',
        'delete from audit where sequence < 3',
      ],
    ],
  ])('finds records removed %s, also after more are written', async (_, sequence, statements) => {
    const server = await busyServer();
    await server.edit(...statements);
    expect(await server.verify()).toMatchObject({ ok: false, problem: { sequence } });
    expect((await server.pin()).status).toBe(200);
    expect(await server.verify()).toMatchObject({ ok: false, problem: { sequence } });
  });

  it('finds a record added outside the chain', async () => {
    const server = await busyServer();
    await server.edit(
      "insert into audit (sequence, time, actor, action, detail, hash) values (99, 1, 'a', 'b', '{}', '')",
    );
    expect(await server.verify()).toMatchObject({ ok: false, problem: { sequence: 99 } });
  });

  it('finds a rollback to an earlier copy only with an anchor', async () => {
    const server = await busyServer();
    const { link } = await server.services.store.reader.selectFrom('head').select('link').executeTakeFirst();
    await server.pin();
    const query = `?anchor=${(await server.verify()).anchor}`;
    expect((await server.verify(query)).ok).toBe(true);
    await server.edit(
      'delete from audit where sequence > 7',
      `update head set sequence = 7, link = '${link}'`,
    );
    expect([(await server.verify()).ok, (await server.verify(query)).ok]).toEqual([true, false]);
    await server.pin();
    expect(await server.verify(query)).toMatchObject({ ok: false, problem: { sequence: 8 } });
  });

  it('prunes old records and still verifies, but does not prune a record that was made to look old', async () => {
    const server = await busyServer({ auditDuration: '30' });
    server.clock.advance(29 * DAY);
    await server.pin();
    await server.runJobs('prune-audit');
    expect(await server.audit()).toHaveLength(8);
    server.clock.advance(2 * DAY);
    await server.runJobs('prune-audit');
    expect(await server.audit()).toMatchObject([{ sequence: 8 }]);
    expect(await server.verify()).toMatchObject({ ok: true, records: 1 });
    await server.edit('update audit set time = 0');
    await expect(server.runJobs('prune-audit')).rejects.toThrow('record 8 has been edited');
    expect(await server.verify()).toMatchObject({ ok: false, problem: { sequence: 8 } });
  });

  it('stays bounded under a flood, and counts what it leaves out', async () => {
    const server = await busyServer();
    for (let batch = 0; batch < 13; batch++)
      await Promise.all(Array.from({ length: 10 }, () => server.pin(null)));
    expect((await server.pin()).status).toBe(200);
    await server.runJobs('summarise-refusals');
    expect(await server.audit('action=credential.refuse')).toHaveLength(100);
    expect(await server.audit('action=credential.flood')).toMatchObject([
      { detail: { count: 30, addresses: { '127.0.0.1': 30 } } },
    ]);
    server.clock.advance(600_000);
    await server.pin(null);
    expect(await server.audit('action=credential.refuse')).toHaveLength(101);
  });

  it('releases no PIN and makes no change while it cannot be written', async () => {
    const server = await busyServer();
    await server.edit('alter table audit rename to away');
    const replies = [await server.pin(), await server.asOperator('DELETE', server.card.path)];
    for (const reply of replies) {
      expect(reply).toMatchObject({ status: 503, body: { code: 'ServiceUnavailable' } });
      expect(reply.text).not.toMatch(/audit|relation|table/);
    }
    await server.edit('alter table away rename to audit');
    expect((await server.pin()).body.pin).toBe(server.card.pin);
    expect(await server.verify()).toMatchObject({ ok: true, records: 8 });
  });

  it('commits any number of admissions in five statements, and a failed change takes no other with it', async () => {
    const { card, services, ...server } = await busyServer();
    let statements = 0;
    const counter = {
      transformQuery: ({ node }) => node,
      transformResult: async ({ result }) => (statements++, result),
    };
    const store = { ...services.store, writer: services.store.writer.withPlugin(counter) };
    const ledger = new Ledger(store, services.masterKeys, server.clock);
    const caller = { kind: 'card', guid: card.guid, authKey: card.pubkeys['9e'] };
    const admit = (n) => ledger.admit({ ...caller, signature: { id: `f${n}`, address: null } }, releasePin);
    const pins = await Promise.all(Array.from({ length: 50 }, (_, n) => admit(n)));
    expect([new Set(pins.map(({ pin }) => pin)), statements]).toEqual([new Set([card.pin]), 5]);

    const move = (change) => moveCard(services, change, card.guid, { cn_uuid: softwareCard().cn_uuid });
    const fail = (change) => deleteCard(change, card.guid).then(() => Promise.reject(new Error('failed')));
    const outcomes = await Promise.allSettled([move, fail, move].map((work) => ledger.change(caller, work)));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
    expect(await server.verify()).toMatchObject({ ok: true, records: 7 + 50 + 2 });
  });

  it('opens no secret that was moved to another row, or whose row was given another key', async () => {
    const server = await busyServer();
    const { card } = server;
    const thief = await server.register();
    const copy = (column, table, key, from, to) =>
      `update ${table} set ${column} = (select ${column} from ${table} where ${key} = '${from.guid}') where ${key} = '${to.guid}'`;
    await server.edit(
      copy('sealed_pin', 'cards', 'guid', card, thief),
      copy('sealed_secret', 'recovery_tokens', 'card', card, thief),
      copy('auth_key', 'cards', 'guid', thief, card),
    );
    for (const path of [card.path, thief.path].flatMap((base) => [
      `${base}/pin`,
      `${base}/recovery-tokens`,
    ])) {
      const reply = await server.request('GET', path, { as: thief.signer });
      expect(reply).toMatchObject({ status: 500, body: { code: 'InternalError' } });
    }
    expect(server.logs.join('')).toContain(`the sealed pin ${card.guid} does not open`);
  });
});
