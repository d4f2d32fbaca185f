// A card has had its PIN from one server. Another server then changes the card behind that one's back.
import { expect, it } from 'vitest';
import { softwareCard } from '../../support/api.js';
import { onEachEngine } from '../../support/postgres.js';
import { releaseOf } from '../../support/release.js';
import { startReadyServer, startTestServer } from '../../support/server.js';

async function knownCard(engine) {
  const other = await startReadyServer({ engine });
  const [card, server] = [await other.register(), await startTestServer({ folder: other.folder })];
  const askPin = ({ signer }) => server.request('GET', `${card.path}/pin`, { as: signer });
  expect((await askPin(card)).body.pin).toBe(card.pin);
  return { card, server, other, askPin };
}

onEachEngine('a card that a server has seen', (engine) => {
  it('gets its PIN again, and nobody else does', async () => {
    const { card, askPin } = await knownCard(engine);
    expect((await askPin(softwareCard())).status).toBe(401);
    expect((await askPin(card)).body.pin).toBe(card.pin);
  });

  it('is refused at once when it has been deleted, and audited as a stranger', async () => {
    const { card, other, askPin } = await knownCard(engine);
    await other.asOperator('DELETE', card.path);
    expect((await askPin(card)).status).toBe(404);
    expect(await other.audit('action=credential.refuse')).toMatchObject([{ subject: card.guid }]);
  });

  it('is refused at once when it has been locked', async () => {
    const { card, other, askPin } = await knownCard(engine);
    await releaseOf(other).setPolicy(card, 'locked');
    expect((await askPin(card)).body.code).toBe('CardLocked');
  });

  it.each(['old', 'new'])(
    'gives way to another card with its GUID, when the %s one asks first',
    async (first) => {
      const { card, other, askPin } = await knownCard(engine);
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
