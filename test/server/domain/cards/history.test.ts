import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { historyEntrySchema } from '../../../../src/protocol/schemas/cards.js';
import { softwareCard, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { startReadyServer } from '../../../support/server.js';

const DAY = 86_400_000;

onEachEngine('leaving and coming back', (engine) => {
  let server;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
  });
  const replace = (old, { body }, route = 'replace') =>
    server.request('POST', `${old.path}/${route}`, { as: tokenSigner(old.token), body });
  const pinOf = async (card) =>
    (await server.request('GET', `${card.path}/pin`, { as: card.signer })).body.pin;
  const historyOf = async ({ guid }) =>
    (await server.asOperator('GET', `/pivtoken-history?guid=${guid}`)).body;
  const restore = (card, body) => server.asOperator('POST', `${card.path}/restore`, body);

  describe('replacement', () => {
    it.each(['replace', 'recover'])('by /%s moves the old card to the history', async (route) => {
      const old = await server.register();
      const card = softwareCard({ cn_uuid: old.cn_uuid });
      const reply = await replace(old, card, route);
      expect(reply).toMatchObject({ status: 201, headers: { location: card.path } });
      expect(reply.body.recovery_tokens).toMatchObject([
        { pivtoken: card.guid, template: old.token.template },
      ]);
      for (const secret of [card.pin, old.token.token]) expect(reply.text).not.toContain(secret);
      expect([await pinOf(old), await pinOf(card)]).toEqual([undefined, card.pin]);
      expect(await historyOf(old)).toMatchObject([
        { replaced_by: card.guid, comment: `replaced by ${card.guid}` },
      ]);
    });

    it('loses nothing when the new card is refused', async () => {
      const [old, other] = [await server.register(), await server.register()];
      const bad = [
        softwareCard({ pubkeys: {} }),
        softwareCard({ cn_uuid: other.cn_uuid }),
        // This one is found out only after the old card has been taken out.
        softwareCard({ recovery_configuration: randomUUID() }),
        other,
      ];
      for (const card of bad) {
        const reply = await replace(old, card);
        expect(reply.status).toBe(409);
        expect(reply.text).not.toContain(other.token.token);
      }
      expect([await pinOf(old), await pinOf(other), await historyOf(old)]).toEqual([old.pin, other.pin, []]);
      expect(await server.audit(`subject=${old.guid}&action=card.replace`)).toEqual([]);
      expect((await replace(old, softwareCard())).status).toBe(201);
    });

    it.each([
      ['a new GUID', () => ({})],
      ['the same GUID', ({ guid }) => ({ guid })],
    ])('with %s can be retried, by the old token or by the new card', async (_, fields) => {
      const old = await server.register();
      const card = softwareCard({ cn_uuid: old.cn_uuid, ...fields(old) });
      const { body } = await replace(old, card);
      expect((await replace(old, softwareCard())).status).toBe(404);
      expect(await replace(old, card)).toMatchObject({ status: 200, body });
      expect((await server.register(card)).token).toEqual(body.recovery_tokens[0]);
      expect(await historyOf(old)).toHaveLength(1);
    });

    it("gives the old token one guess at the new card's PIN, and nothing for public data alone", async () => {
      const [old, card] = [await server.register(), softwareCard()];
      await replace(old, card);
      expect((await replace(old, { body: { ...card.body, pin: '00000000' } })).status).toBe(404);
      expect((await replace(old, card)).status).toBe(404);
      expect(await pinOf(card)).toBe(card.pin);
    });

    it('gives nothing of a card to one that registers with its 9e key, or in its place while it is away', async () => {
      const [victim, thief] = [await server.register(), await server.register()];
      await server.asOperator('DELETE', victim.path);
      expect((await replace(thief, victim)).status).toBe(201);
      expect((await restore(victim, { force: true })).status).toBe(201);
      expect((await replace(thief, victim)).status).toBe(404);
      const copy = await replace(await server.register(), softwareCard({ pubkeys: victim.pubkeys }));
      expect(copy.body.recovery_tokens).toHaveLength(1);
      expect(copy.text).not.toContain(victim.token.token);
      expect((await server.register(victim)).token).toEqual(victim.token);
    });

    it("does not mistake a replaced card's token for a live one with the same UUID", async () => {
      const old = await server.register();
      const card = softwareCard({ guid: old.guid });
      await replace(old, card);
      await server.ok('POST', `${card.path}/recovery-tokens`, {
        as: card.signer,
        body: { uuid: old.token.uuid },
      });
      expect((await replace(old, softwareCard())).status).toBe(404);
      expect(await pinOf(card)).toBe(card.pin);
    });

    it("does not take a deleted card's token", async () => {
      const old = await server.register();
      await server.asOperator('DELETE', old.path);
      expect((await replace(old, softwareCard())).status).toBe(404);
    });
  });

  describe('the history', () => {
    it('shows when a card was in use and why it went, without its secrets', async () => {
      const card = await server.register();
      const { created } = await server.ok('GET', card.path);
      await server.asOperator('DELETE', `${card.path}?comment=${encodeURIComponent("rack 4's gone; ü")}`);
      const { body, text } = await server.asOperator('GET', `/pivtoken-history?cn_uuid=${card.cn_uuid}`);
      expect(historyEntrySchema.strict().array().parse(body)).toMatchObject([
        {
          guid: card.guid,
          active_range: `[${created}, ${body[0].deleted}]`,
          comment: "rack 4's gone; ü",
          recovery_tokens: [{ uuid: card.token.uuid }],
        },
      ]);
      for (const secret of [card.pin, card.token.token]) expect(text).not.toContain(secret);
    });

    it('restores a card with its PIN and tokens, and can do so again', async () => {
      const card = await server.register();
      for (const entries of [1, 2]) {
        await server.ok('DELETE', card.path, { as: card.signer });
        const history = await historyOf(card);
        expect(history).toHaveLength(entries);
        expect((await restore(card, { timestamp: history.at(-1).deleted })).status).toBe(201);
        expect(await pinOf(card)).toBe(card.pin);
      }
      expect((await replace(card, softwareCard())).status).toBe(201);
    });

    it('needs a timestamp to choose among several entries', async () => {
      const first = softwareCard();
      const cards = [first, softwareCard({ guid: first.guid })];
      for (const card of cards) {
        await server.register(card);
        await server.asOperator('DELETE', card.path);
        server.clock.advance(5000);
      }
      expect(await restore(first)).toMatchObject({
        status: 409,
        body: { message: expect.stringContaining('several') },
      });
      expect((await restore(first, { timestamp: '2001-01-01T00:00:00Z' })).status).toBe(404);
      const timestamp = (await historyOf(first))[0].created.replace(/\.\d+/, '');
      await restore(first, { timestamp });
      expect(await pinOf(first)).toBe(first.pin);
      expect((await restore(first, { timestamp })).body.reason).toBe('GuidInUse');
    });

    it("takes another card's node only by force, and keeps that card", async () => {
      const [old, moved] = [await server.register(), await server.register()];
      const [card, stays] = [old, moved].map(({ cn_uuid }) => softwareCard({ cn_uuid }));
      await Promise.all([replace(old, card), replace(moved, stays)]);
      for (const query of ['', '?force=false'])
        expect((await server.asOperator('POST', `${old.path}/restore${query}`)).body.reason).toBe(
          'NodeInUse',
        );
      expect((await restore(old, { force: true })).status).toBe(201);
      expect([await pinOf(old), await pinOf(card)]).toEqual([old.pin, undefined]);
      expect(await historyOf(card)).toMatchObject([{ comment: `displaced by a restore of ${old.guid}` }]);
      const cn_uuid = randomUUID();
      expect((await restore(moved, { cn_uuid })).body).toMatchObject({ cn_uuid });
      expect(await pinOf(stays)).toBe(stays.pin);
    });

    it('brings back a configuration that was removed while the card was away', async () => {
      const own = await startReadyServer({ engine });
      const card = await own.register();
      await own.asOperator('DELETE', card.path);
      await own.services.store.writer
        .transaction()
        .execute((db) => db.deleteFrom('configurations').execute());
      await own.ok('POST', `${card.path}/restore`, { as: own.operator });
      expect(await own.ok('GET', `${card.path}/recovery-tokens`, { as: card.signer })).toEqual([card.token]);
    });

    it('forgets a card after 15 days', async () => {
      const card = await server.register();
      await server.asOperator('DELETE', card.path);
      const stored = () => server.services.store.reader.selectFrom('card_history').select('guid').execute();
      server.clock.advance(15 * DAY - 600_000);
      await server.runJobs('prune-history');
      expect(await historyOf(card)).toHaveLength(1);
      server.clock.advance(601_000);
      expect((await restore(card)).status).toBe(404);
      await server.runJobs('prune-history');
      expect(await stored()).toEqual([]);
    });
  });
});
