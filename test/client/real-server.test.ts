import { randomUUID } from 'node:crypto';
import { expect, it } from 'vitest';
import { collect, KbmapiClient } from '../../src/client/client.js';
import { softwareCard, tokenSigner } from '../support/api.js';
import { startReadyServer, startServerProcess } from '../support/server.js';
import { failureOf, skewedClock } from './samples.js';

const clientOf = ({ url, ca }, options = {}) => new KbmapiClient({ urls: [url], ca, ...options });

it('takes a card through its life, on a node whose clock reads 1970', async () => {
  const server = await startReadyServer();
  const [card, next, node] = [softwareCard(), softwareCard(), randomUUID()];
  const client = clientOf(server, { signer: card.signer, clock: skewedClock(-Date.now()) });
  expect((await client.health()).status).toBe('ok');

  const { created, card: registered } = await client.createCard(card.body);
  const [token] = registered.recovery_tokens;
  expect([created, (await client.createCard(card.body)).created]).toEqual([true, false]);
  expect((await client.renewCard(card.guid)).recovery_tokens[0]).toEqual(token);
  expect((await client.getPin(card.guid)).pin).toBe(card.pin);
  await client.updateCard(card.guid, { cn_uuid: node });
  expect(await collect(client.listCards({ cnUuids: [node, randomUUID()] }))).toMatchObject([
    { guid: card.guid },
  ]);

  const body = { ...next.body, cn_uuid: node };
  expect((await failureOf(client.replaceCard(card.guid, body))).status).toBe(401);
  await client.replaceCard(card.guid, body, { signer: tokenSigner(token) });
  expect(await client.getCard(card.guid)).toBeUndefined();
  await client.deleteCard(next.guid, { signer: next.signer });
  expect(await collect(client.listHistory({ cnUuid: node }, { signer: server.operator }))).toHaveLength(2);
});

it('tells whether the desired state is new', async () => {
  const server = await startReadyServer();
  const { guid, signer } = await server.register();
  const client = clientOf(server, { signer });
  const { version } = await client.getDesiredState(guid);
  expect(await client.hasNewDesiredState(guid, { version, wait: 1 })).toBe(false);
  expect(await client.hasNewDesiredState(guid, { version: 'older', wait: 600 })).toBe(true);
});

it('manages recovery tokens', async () => {
  const server = await startReadyServer();
  const { guid, signer, token: first } = await server.register();
  const client = clientOf(server, { signer });
  const second = await client.createRecoveryToken(guid);
  expect((await client.listRecoveryTokens(guid)).map(({ token }) => token)).toEqual([
    first.token,
    second.token,
  ]);
  const now = new Date().toISOString();
  await client.updateRecoveryToken(guid, second.uuid, { staged: now, activated: now });
  expect(await client.getRecoveryToken(guid, first.uuid)).toHaveProperty('expired');
  await client.deleteRecoveryToken(guid, first.uuid);
  expect(await client.getRecoveryToken(guid, first.uuid)).toBeUndefined();
  expect((await failureOf(client.deleteRecoveryToken(guid, second.uuid))).status).toBe(409);
});

it('leaves a server that is frozen with a connection open', async () => {
  const server = await startReadyServer();
  const [card, frozen] = [await server.register(), await startServerProcess({ folder: server.folder })];
  const clock = skewedClock();
  const client = clientOf(server, { urls: [frozen.url, server.url], signer: card.signer, clock });
  await client.getPin(card.guid);
  frozen.process.child.kill('SIGSTOP');
  clock.offset += 2000;
  expect((await client.getPin(card.guid)).pin).toBe(card.pin);
});
