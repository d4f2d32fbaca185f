import { randomUUID } from 'node:crypto';
import { copyFileSync } from 'node:fs';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { provision } from '../../../src/agent/enrolment/provision.js';
import { setUpHolderCard } from '../../../src/agent/recovery/holder.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { KbmapiClient } from '../../../src/client/client.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { runCommand } from '../../../src/volume/runner.js';
import { imageFile } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { fileVolume, newCard, startServerWithHolders, testNode, withPiv } from '../../support/node.js';
import { until } from '../../support/processes.js';
import { startTestServer } from '../../support/server.js';

let server;
beforeAll(async () => {
  server = await startServerWithHolders();
});

const refuse = () => Promise.reject(new Error('no'));

/** Recovers with holders who have to be asked. `asked` has what had been said by then, for each round. */
async function recoverByAsking(node, volumes, options = {}) {
  const asked = [];
  async function gather(collector) {
    asked.push(node.messages.join('\n'));
    for (const key of server.holders.keys) await collector.addKey(key);
  }
  return { ...(await node.recover(volumes, [], { gather, confirm: refuse, ...options })), asked };
}

async function enrolledNode() {
  const [node, volume] = [await testNode(server), fileVolume()];
  const guid = await node.enroll([volume]);
  node.messages.length = 0;
  return { node, volume, guid };
}

async function anotherNodesCard() {
  const other = await testNode(server);
  await provision(other.context());
  return other.cards[0];
}

async function blocked(card) {
  for (let tries = 0; tries < 5; tries++)
    await withPiv(card, (piv) => piv.verifyPin('00000000').catch(() => {}));
  return card;
}

it.each([
  ["somebody else's", anotherNodesCard, /somebody else's/],
  ['the old one, blocked', blocked, /blocked/],
])('no holder is asked for a card that is %s, unless the operator insists', async (_, cardFor, reason) => {
  const { node, volume } = await enrolledNode();
  node.cards = [await cardFor(node.cards[0])];
  expect(await recoverByAsking(node, [volume])).toMatchObject({ asked: [], recovered: [] });
  expect(node.messages.join()).toMatch(reason);
  const insisted = await recoverByAsking(node, [volume], { confirm: async () => {} });
  expect(insisted).toMatchObject({ recovered: [volume], error: { message: expect.stringMatching(reason) } });
});

it("with only a holder's card here, it says that a new one is missing and goes on", async () => {
  const { node, volume } = await enrolledNode();
  node.cards = [await newCard()];
  await setUpHolderCard(node.context(), async () => '24681357');
  expect(await recoverByAsking(node, [volume])).toMatchObject({
    asked: [expect.stringContaining('no card will take over')],
    recovered: [volume],
    postponed: { code: 'NoCard' },
  });
});

it('with the server down, a good card is not said to need replacing', async () => {
  const { node, volume, guid } = await enrolledNode();
  const stopped = await startTestServer();
  await stopped.stop();
  node.client = new KbmapiClient({ urls: [stopped.url], ca: stopped.ca, retries: 0 });
  expect(await recoverByAsking(node, [volume])).toMatchObject({
    asked: [expect.stringContaining('needs no replacement')],
    cardInPlace: guid,
  });
  node.cards = [await newCard()];
  expect(await recoverByAsking(node, [volume])).toMatchObject({ cardInPlace: undefined, postponed: {} });
});

it("consent to retire another node's card is asked once, before the holders", async () => {
  const { node, volume } = await enrolledNode();
  [node.uuid, node.cards] = [randomUUID(), [await newCard()]];
  const declined = await recoverByAsking(node, [volume]);
  expect([declined.asked, declined.failures[0].error.hint]).toEqual([
    [],
    expect.not.stringContaining('--yes'),
  ]);
  const confirm = async (question) => node.messages.push(question);
  const { asked, card } = await recoverByAsking(node, [volume], { confirm });
  expect([asked, card]).toEqual([[expect.stringContaining('Retire that card')], expect.any(String)]);
  expect(node.messages.filter((message) => message.includes('Retire'))).toHaveLength(1);
});

it('a second machine with the same UUID is offered --cn-uuid, and not the removal of the first card', async () => {
  const { node } = await enrolledNode();
  const twin = await testNode(server, { uuid: node.uuid });
  const { hint } = await twin.enroll([fileVolume()]).catch((error) => error);
  expect(hint).toMatch(/^If another machine.*--cn-uuid/);
  expect(hint).not.toContain('remove');
});

it('the first machine with a UUID that many boards report is warned', async () => {
  const node = await testNode(server, { uuid: '03020100-0504-0706-0809-0a0b0c0d0e0f' });
  await provision(node.context());
  expect(node.messages.join()).toContain('--cn-uuid');
});

describeNeeding(['cryptsetup'], 'with a cryptsetup that cannot write', () => {
  it('asks no holder, and leaves the old card in force', async () => {
    const [node, image] = [await testNode(server), imageFile()];
    await node.enroll([resolveVolume(image)]);
    const old = resolveVolume(image, async (command) =>
      command.args[0] === '--version'
        ? { code: 0, stdout: 'cryptsetup 2.4.3', stderr: '' }
        : runCommand(command),
    );
    const [mislaid] = node.cards.splice(0, 1, await newCard());
    expect(await recoverByAsking(node, [old])).toMatchObject({ asked: [] });
    expect(await node.recover([old], server.holders.keys)).toMatchObject({
      error: { code: 'ProgramTooOld' },
    });
    node.cards = [mislaid];
    expect(await node.keyOf(old)).toHaveLength(32);
  });
});

describeNeeding(['cryptsetup'], 'a clone of a running node', () => {
  /** The original's kbmd listens to a second server. */
  async function cloneOfListeningNode() {
    const [node, image, copy] = [await testNode(server), imageFile(), imageFile()];
    const original = resolveVolume(image);
    const guid = await node.enroll([original]);
    copyFileSync(image, copy);
    const second = await startTestServer({ folder: server.folder });
    const client = new KbmapiClient({ urls: [second.url], ca: second.ca, retries: 0 });
    const { card, target } = await sync(node.context(), [original]);
    const stop = new AbortController();
    onTestFinished(() => stop.abort());
    const query = { version: target.version, wait: 300 };
    client.hasNewDesiredState(guid, query, { signer: card.signer, signal: stop.signal }).catch(() => {});
    const isMarked = async () => {
      const cards = server.services.store.reader.selectFrom('cards').select('listening_until');
      return (await cards.where('guid', '=', guid).executeTakeFirst()).listening_until !== null;
    };
    await until(isMarked);
    return {
      ...{ node, original, guid, volume: resolveVolume(copy) },
      clone: await testNode(server, { uuid: node.uuid }),
      async hearNews() {
        const stale = { version: 'stale', wait: 300 };
        expect(await client.hasNewDesiredState(guid, stale, { signer: card.signer })).toBe(true);
        await until(async () => !(await isMarked()), 'the mark to go', 20);
      },
      hangUp: () => (stop.abort(), until(async () => !(await isMarked()))),
    };
  }

  it('retires its card only with consent, and needs none once that has hung up', async () => {
    const { node, original, clone, volume, hangUp, hearNews } = await cloneOfListeningNode();
    const [blank, questions] = [clone.cards[0].toJSON(), []];
    const confirm = (question) => (questions.push(question), refuse());
    const outcome = await clone.recover([volume], server.holders.keys, { confirm });
    expect(outcome).toMatchObject({ recovered: [volume], error: { message: 'no' } });
    expect(questions).toEqual([expect.stringMatching(/in touch.*--cn-uuid.*Retire/)]);
    expect(clone.cards[0].toJSON()).toEqual(blank);
    expect(await node.keyOf(original)).toHaveLength(32);
    await hangUp();
    await hearNews();
    expect(await clone.recover([volume], server.holders.keys, { confirm })).toHaveProperty('card');
  });

  it('becomes a node of its own, and the original goes on booting', async () => {
    const { node, original, guid, clone, volume } = await cloneOfListeningNode();
    const recover = () => clone.recover([volume], server.holders.keys, { keepOldCard: true });
    expect((await recover()).error.hint).toContain('--cn-uuid');
    clone.uuid = randomUUID();
    const { card, failures } = await recover();
    expect([card, failures]).toEqual([expect.not.stringContaining(guid), []]);
    expect(await clone.keyOf(volume)).not.toEqual(await node.keyOf(original));
  });
});
