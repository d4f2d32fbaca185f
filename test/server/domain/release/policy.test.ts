import { randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { SERVER } from '../../../../src/server/domain/callers/caller.js';
import { releasePin } from '../../../../src/server/domain/cards/cards.js';
import { setPolicy } from '../../../../src/server/domain/release/policy.js';
import { ROUTES } from '../../../../src/server/http/routes.js';
import { softwareCard, tokenSigner } from '../../../support/api.js';
import { addOperator, enrol } from '../../../support/operators.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { releaseOf } from '../../../support/release.js';
import { pollingNode, startFleet } from '../../../support/rotation.js';
import { startReadyServer, startTestServer } from '../../../support/server.js';

const LOCKED = { status: 403, body: { code: 'CardLocked' } };

onEachEngine('release policy', (engine) => {
  let server;
  let second;
  let release;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
    second = await startTestServer({ folder: server.folder, clock: server.clock });
    release = releaseOf(server);
  });
  const create = (card) => server.request('POST', '/pivtokens', { as: card.signer, body: card.body });
  const replace = (old, next, body = next.body) =>
    server.request('POST', `${old.path}/replace`, { as: tokenSigner(old.token), body });
  const move = (card, body) => server.request('PUT', card.path, { as: card.signer, body });
  const leave = (card) => server.ok('DELETE', card.path, { as: card.signer });
  const remove = (card) => server.ok('DELETE', card.path, { as: server.operator });
  const restore = (card, body = {}) =>
    server.ok('POST', `${card.path}/restore`, { as: server.operator, body });
  /** Cards that share one thing each with `card`. */
  const disguises = (card) => [
    softwareCard({ key: card.keys['9e'] }),
    softwareCard({ guid: card.guid }),
    softwareCard({ cn_uuid: card.cn_uuid }),
  ];

  it('gives a locked card and its token 403 on every route that takes them, and audits each', async () => {
    const card = await release.cardUnder('approval');
    const id = await release.ask(card);
    await release.decide(id, 'ACCEPTED');
    await release.setPolicy(card, 'locked');
    const signers = { card: card.signer, 'new-card': card.signer, token: tokenSigner(card.token) };
    const tried = [];
    for (const { name, method, paths, credentials } of ROUTES) {
      for (const as of credentials.flatMap((kind) => signers[kind] ?? [])) {
        for (const pattern of paths) {
          const uuid = pattern.startsWith('/requests') ? id : card.token.uuid;
          const path = pattern.replace(':guid', card.guid).replace(':uuid', uuid);
          const body = method === 'GET' ? undefined : card.body;
          expect({ name, ...(await second.request(method, path, { as, body })) }).toMatchObject({
            name,
            ...LOCKED,
          });
          tried.push(name);
        }
      }
    }
    expect(tried).toEqual(expect.arrayContaining(['GetTokenPin', 'ReplacePivtoken', 'CreatePivtoken']));
    const records = await server.audit(`subject=${card.guid}&action=card.locked-out`);
    expect(records.map(({ detail }) => detail.route)).toEqual(tried);

    await release.setPolicy(card, 'approval');
    expect([await release.stateOf(id), (await release.pin(card)).status]).toEqual(['EXPIRED', 403]);
    await release.setPolicy(card, 'auto');
    expect((await release.pin(card, second)).body.pin).toBe(card.pin);
  });

  it('ends the polls that a card has open on another server', async () => {
    const card = await release.cardUnder('approval');
    const node = pollingNode(second, card);
    const polls = [
      node.ask(`version=${(await node.desired()).version}&wait=120`),
      second.request('GET', `/requests/${await release.ask(card)}?wait=120`, { as: card.signer }),
    ];
    await until(() => second.services.pollers.size === 2);
    await release.setPolicy(card, 'locked');
    expect(await Promise.all(polls)).toMatchObject([LOCKED, LOCKED]);
  });

  it('stops a PIN release that was queued before the lock', async () => {
    const { guid, pubkeys } = await server.register();
    const { services } = server;
    const queued = services.ledger.admit({ kind: 'card', guid, authKey: pubkeys['9e'] }, releasePin);
    const lock = services.ledger.change(SERVER, (tx) => setPolicy(services, tx, guid, { policy: 'locked' }));
    await expect(queued).rejects.toMatchObject({ code: 'CardLocked' });
    await lock;
  });

  it('only counts the attempts that are past the quota', async () => {
    const card = await release.cardUnder('locked');
    await Promise.all(Array.from({ length: 60 }, () => release.pin(card)));
    await server.runJobs('summarise-lockouts');
    expect(await server.audit(`subject=${card.guid}&action=card.locked-out`)).toHaveLength(50);
    expect(await server.audit('action=card.flood')).toMatchObject([
      { detail: { cards: { [card.guid]: 10 } } },
    ]);
  });

  it('keeps approval for whatever comes with the key, GUID or node of a card that deleted itself', async () => {
    const card = await release.cardUnder('approval');
    await leave(card);
    for (const next of disguises(card)) {
      expect((await create(next)).status).toBe(201);
      expect((await release.pin(next)).body.code).toBe('ApprovalRequired');
    }
    expect((await release.pin(await server.register())).status).toBe(200);
  });

  it('follows a card that moves, stays on the node it left, and binds a card that moves in', async () => {
    const [card, other] = [await release.cardUnder('approval'), await server.register()];
    expect((await move(card, { cn_uuid: randomUUID() })).status).toBe(200);
    expect((await move(other, { cn_uuid: card.cn_uuid })).status).toBe(200);
    expect([await release.policyOf(card), await release.policyOf(other)]).toEqual(['approval', 'approval']);
  });

  it('passes to a replacement, and voids the approval of the card that it replaces', async () => {
    const card = await release.cardUnder('approval');
    await release.decide(await release.ask(card), 'ACCEPTED');
    const [next, last] = [softwareCard({ guid: card.guid }), softwareCard()];
    const { body } = await replace(card, next);
    expect((await release.pin(next)).body.code).toBe('ApprovalRequired');
    await replace({ ...next, token: body.recovery_tokens[0] }, last);
    expect(await release.policyOf(last)).toBe('approval');
  });

  it('turns away what resembles a locked card, even a removed one, until the lock is lifted', async () => {
    const [card, mover] = [await release.cardUnder('locked'), await server.register()];
    expect(await create(softwareCard({ key: card.keys['9e'] }))).toMatchObject(LOCKED);
    expect(await create(softwareCard({ key: card.keys['9e'], cn_uuid: card.cn_uuid }))).toMatchObject(LOCKED);
    await remove(card);
    server.clock.advance(16 * 86_400_000);
    await server.runJobs('prune-history');
    for (const next of disguises(card)) expect(await create(next)).toMatchObject(LOCKED);
    expect(await move(mover, { cn_uuid: card.cn_uuid })).toMatchObject(LOCKED);
    expect(await replace(mover, softwareCard({ cn_uuid: card.cn_uuid }))).toMatchObject(LOCKED);
    expect([await release.policyOf(card), (await release.pin(mover)).status]).toEqual(['locked', 200]);

    await release.setPolicy(card, 'auto');
    const owner = await server.register(softwareCard({ cn_uuid: card.cn_uuid }));
    expect((await release.pin(owner)).status).toBe(200);
  });

  it('lets a node recover again after a card that it has replaced is locked', async () => {
    const stolen = await server.register();
    const { cn_uuid } = stolen;
    const [next, last] = [softwareCard({ cn_uuid }), softwareCard({ cn_uuid })];
    const [token] = (await replace(stolen, next)).body.recovery_tokens;
    await release.setPolicy(stolen, 'locked');
    expect(
      await replace({ ...next, token }, softwareCard({ cn_uuid, key: stolen.keys['9e'] })),
    ).toMatchObject(LOCKED);
    expect((await replace({ ...next, token }, last)).status).toBe(201);
    expect([(await release.pin(last)).status, await release.policyOf(stolen)]).toEqual([200, 'locked']);
  });

  it('restores a card under the strictest policy it has had since, also one set after it left', async () => {
    const card = await server.register();
    await leave(card);
    await release.cardUnder('locked', softwareCard({ key: card.keys['9e'] }));
    await restore(card);
    expect(await release.pin(card)).toMatchObject(LOCKED);

    const gone = await server.register();
    await leave(gone);
    await release.setPolicy(gone, 'approval');
    await restore(gone, { cn_uuid: randomUUID() });
    expect(await release.policyOf(gone)).toBe('approval');
  });

  it("leaves a registered card alone when a stranger's record with its public key is locked", async () => {
    const [victim, stranger] = [await server.register(), await server.register()];
    const copy = softwareCard({ pubkeys: victim.pubkeys });
    expect((await replace(stranger, copy)).status).toBe(201);
    await release.setPolicy(copy, 'locked');
    await remove(copy);
    expect([(await release.pin(victim)).status, (await create(victim)).status]).toEqual([200, 200]);
  });

  it('forgets a policy that was loosened', async () => {
    const card = await release.cardUnder('approval');
    for (const policy of ['auto', undefined]) {
      await leave(card);
      await create(card);
      if (policy) await release.setPolicy(card, policy);
    }
    expect((await release.pin(card)).status).toBe(200);
  });

  it('takes an admin and a code to loosen, also by way of removal, and no code to tighten or deny', async () => {
    const [approver, admin] = [await addOperator(server, 'approver'), await addOperator(server, 'admin')];
    const apps = new Map([
      [approver, await enrol(server, approver)],
      [admin, await enrol(server, admin)],
    ]);
    const card = await server.register();
    async function send(who, method, path, body, code) {
      const reply = await server.request(method, path, {
        as: who.signer,
        body,
        code: code && apps.get(who).next(),
      });
      return reply.body?.reason ?? reply.status;
    }
    const set = (who, policy, code) => send(who, 'PUT', `${card.path}/policy`, { policy }, code);
    expect([await set(approver, 'auto'), await set(approver, 'approval')]).toEqual(['RoleTooLow', 200]);
    const id = await release.ask(card);
    for (const path of ['/requests', `/requests/${id}`]) {
      const decide = (state) => send(approver, 'PATCH', path, { state, ids: [id] });
      expect([await decide('ACCEPTED'), await decide('DENIED')]).toEqual(['CodeRequired', 200]);
    }
    expect(await set(approver, 'locked')).toBe(200);
    for (const step of [() => {}, remove, restore]) {
      await step(card);
      for (const policy of ['approval', 'auto', 'default'])
        expect([await set(approver, policy), await set(admin, policy)]).toEqual([
          'RoleTooLow',
          'CodeRequired',
        ]);
    }
    expect(await release.pin(card)).toMatchObject(LOCKED);
    expect([await set(admin, 'auto', 'with a code'), (await release.pin(card)).status]).toEqual([200, 200]);
  });

  it('answers the right PIN as it does a wrong one', async () => {
    const [old, next] = [await release.cardUnder('approval'), softwareCard()];
    await replace(old, next);
    const guesses = {
      retry: (pin) => replace(old, next, { ...next.body, pin }),
      update: (pin) => move(next, { cn_uuid: next.cn_uuid, pin }),
      create: (pin) => create({ ...next, body: { ...next.body, pin } }),
    };
    for (const guess of Object.values(guesses)) {
      const [right, wrong] = [await guess(next.pin), await guess('87654321')];
      expect([right.status, right.text]).toEqual([wrong.status, wrong.text]);
      expect(right.text).not.toContain(next.pin);
    }
    expect((await guesses.retry(next.pin)).body.recovery_tokens[0].token).toBeUndefined();
    await release.setPolicy(next, 'locked');
    expect(await guesses.retry(next.pin)).toMatchObject(LOCKED);
  });

  it("applies the server's default to cards without a policy, and restores no exemption from it", async () => {
    const settings = { defaultPolicy: 'approval' };
    const strict = await startTestServer({ folder: server.folder, clock: server.clock, settings });
    const card = await server.register();
    const statuses = [];
    const ask = async () => statuses.push((await release.pin(card, strict)).status);
    await ask();
    await release.setPolicy(card, 'auto').then(ask);
    await remove(card);
    await restore(card).then(ask);
    expect(statuses).toEqual([403, 200, 403]);
  });

  it('names locked nodes in a transition, and takes their places back', async () => {
    const fleet = await startFleet(3, { engine });
    const [before, during, free] = fleet.nodes;
    await releaseOf(fleet.server).setPolicy(before, 'locked');
    await fleet.begin('stage', fleet.second, { concurrency: 1 });
    await during.desired();
    await releaseOf(fleet.server).setPolicy(during, 'locked');
    expect((await free.sync()).staged).toBeDefined();
    await fleet.timePasses();
    const end = (await (await fleet.watch(fleet.second)).closed).at(-1);
    expect(end).toMatchObject({ event: 'END', ok: false, transition: { state: 'stalled', done: 1 } });
    expect(end.lagging).toMatchObject(
      [during, before].map(({ cn_uuid }) => ({ cn_uuid, error: 'its card is locked' })),
    );
  });
});
