// A server remembers the key that a card last signed with. Another server then changes the card behind its back.
import { expect, it, vi } from 'vitest';
import { softwareCard } from '../../support/api.js';
import { onEachEngine } from '../../support/postgres.js';
import { releaseOf } from '../../support/release.js';
import { startReadyServer, startTestServer } from '../../support/server.js';

async function rememberedCard(engine) {
  const other = await startReadyServer({ engine });
  const [card, server] = [await other.register(), await startTestServer({ folder: other.folder })];
  const askPin = ({ signer }) => server.request('GET', `${card.path}/pin`, { as: signer });
  expect((await askPin(card)).body.pin).toBe(card.pin);
  return { card, server, other, askPin };
}

onEachEngine('a remembered card', (engine) => {
  it('gets its PIN without a read of its key, and nobody else does', async () => {
    const { card, server, askPin } = await rememberedCard(engine);
    const reads = vi.spyOn(server.services.store.reader.getExecutor(), 'executeQuery');
    const keyReads = () => reads.mock.calls.filter(([{ sql }]) => sql.includes('auth_key')).length;
    expect([(await askPin(card)).body.pin, keyReads()]).toEqual([card.pin, 0]);
    expect([(await askPin(softwareCard())).status, keyReads()]).toEqual([401, 1]);
    expect((await askPin(card)).body.pin).toBe(card.pin);
  });

  it('is refused at once when it has been deleted, and audited as a stranger', async () => {
    const { card, other, askPin } = await rememberedCard(engine);
    await other.asOperator('DELETE', card.path);
    expect((await askPin(card)).status).toBe(404);
    expect(await other.audit('action=credential.refuse')).toMatchObject([{ subject: card.guid }]);
  });

  it('is refused at once when it has been locked', async () => {
    const { card, other, askPin } = await rememberedCard(engine);
    await releaseOf(other).setPolicy(card, 'locked');
    expect((await askPin(card)).body.code).toBe('CardLocked');
  });

  it.each(['old', 'new'])(
    'gives way to another card with its GUID, when the %s one asks first',
    async (first) => {
      const { card, other, askPin } = await rememberedCard(engine);
      await other.asOperator('DELETE', card.path);
      const heir = softwareCard({ guid: card.guid });
      await other.ok('POST', '/pivtokens', { as: other.operator, body: heir.body });
      const expectOldRefused = async () => expect((await askPin(card)).status).toBe(401);
      if (first === 'old') await expectOldRefused();
      expect((await askPin(heir)).body.pin).toBe(heir.pin);
      await expectOldRefused();
    },
  );
});
