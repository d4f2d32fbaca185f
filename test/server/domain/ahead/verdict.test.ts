import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import { expect, it } from 'vitest';
import { changeSchema, migrate } from '../../../../src/server/store/migrate.js';
import { softwareCard, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { DAY, WAYS_BACK } from '../../../support/restore.js';
import { startFleet } from '../../../support/rotation.js';

const claim = ({ guid }, holders, token = randomUUID()) => `renew=true&sealed=${guid}.${token}.${holders}`;
const restoreInPlace = async (server) => (await WAYS_BACK['kbmapi restore'](server))();
const listed = (server) => server.ok('GET', '/nodes-ahead', { as: server.operator });

onEachEngine('nodes ahead', (engine) => {
  it('are listed and counted, beside those that have not been heard since the restore', async () => {
    const { server, nodes, first } = await startFleet(3, { engine });
    const [unmoved, ahead, unheard] = nodes;
    await restoreInPlace(server);
    const unknown = randomUUID();
    const state = await unmoved.desired(claim(unmoved, first, unmoved.token.uuid));
    expect([state.active.uuid, state.hold]).toEqual([unmoved.token.uuid, undefined]);
    expect((await ahead.desired(claim(ahead, unknown))).hold.keep).toBe('all');
    const byCard = Object.fromEntries((await listed(server)).map((each) => [each.pivtoken, each]));
    expect(byCard).toEqual({
      [ahead.guid]: expect.objectContaining({ state: 'ahead', active: [unknown], staged: [] }),
      [unheard.guid]: expect.objectContaining({ state: 'unconfirmed', cn_uuid: unheard.cn_uuid }),
    });
    const { text } = await server.request('GET', '/metrics');
    expect(text).toMatch(/^kbmapi_nodes_ahead 1$[^]*^kbmapi_nodes_unconfirmed 1$/m);
    expect(await server.audit('action=card.ahead')).toMatchObject([{ subject: ahead.guid }]);
    expect((await ahead.ask('sealed=anything')).status).toBe(409);
  });

  it('that make no claim get their PIN, and no token to seal until holders are activated', async () => {
    const { server, nodes, first, second, begin, progress } = await startFleet(1, { engine });
    const [node] = nodes;
    const as = node.signer;
    const register = () => server.request('POST', '/pivtokens', { as, body: node.body });
    const freshSecret = async () => (await server.request('GET', `${node.path}/recover`, { as })).text;
    const [{ version }, pending] = [await node.sync('renew=true'), await freshSecret()];
    await restoreInPlace(server);
    expect((await server.ok('GET', `${node.path}/pin`, { as })).pin).toBe(node.pin);
    expect((await node.ask(`version=${version}&brief=true`)).status).toBe(200);
    for (const reply of [await node.ask(), await register()]) expect(reply.body.code).toBe('NodeAhead');
    expect(await freshSecret()).not.toBe(pending);

    await begin('stage', second);
    expect((await node.ask()).body.code).toBe('NodeAhead');
    expect(await progress(second)).toMatchObject({ state: 'stalled', failed: 1 });
    await begin('cancel', second);
    await begin('activate', first);
    await begin('cancel', first);
    expect((await node.ask()).body.code).toBe('NodeAhead');

    await begin('activate', first, { pivtoken: node.guid });
    const { active } = await node.desired('renew=true');
    expect([node.token.token, pending]).not.toContain(active.token);
    expect((await node.sync('renew=true')).active).toEqual(active);
    expect([await listed(server), (await register()).status]).toEqual([[], 200]);
  });

  it('follow a transition from the backup only once it is ordered again', async () => {
    const { server, nodes, second, begin, complete, stateOf } = await startFleet(1, { engine });
    const [node] = nodes;
    await complete('stage', second);
    await begin('activate', second);
    const { active } = await node.desired();
    await restoreInPlace(server);
    expect((await node.ask()).body.code).toBe('NodeAhead');
    await begin('activate', second);
    expect((await node.sync()).active.uuid).not.toBe(active.uuid);
    expect(await stateOf(second)).toBe('active');
  });

  it('neither choose holders nor get out of an order by what they claim', async () => {
    const { server, nodes, first, second, add, begin, complete, progress } = await startFleet(1, { engine });
    const [thief] = nodes;
    const other = await add(3, { force: true });
    expect((await thief.desired(claim(thief, other))).active.recovery_configuration).toBe(first);
    await begin('stage', second);
    await complete('activate', second, { force: true });
    await begin('deactivate', second);

    // The order may be as old as a snapshot. The node has failed it, for all to see.
    const held = await thief.desired(claim(thief, other));
    await thief.send({ version: held.version, kept: true });
    expect(await progress(second)).toMatchObject({ state: 'stalled', failed: 1, done: 0 });
    expect(await listed(server)).toMatchObject([{ state: 'ahead', active: [other] }]);
    await begin('deactivate', second);
    for (const holders of [other, second, randomUUID()]) {
      const { hold, active } = await thief.desired(claim(thief, holders));
      expect([hold, active.recovery_configuration]).toEqual([undefined, first]);
    }
  });

  it('are given the same tokens each time that they ask', async () => {
    const { nodes, first } = await startFleet(1, { engine });
    const query = claim(nodes[0], first);
    const state = await nodes[0].desired(query);
    expect(state.active.uuid).not.toBe(nodes[0].token.uuid);
    expect(await nodes[0].desired(query)).toEqual(state);
  });

  it('cannot replace their card with a token that the backup has only staged', async () => {
    const { server, nodes, second, begin } = await startFleet(1, { engine });
    const [node] = nodes;
    await begin('stage', second);
    const { staged } = await node.sync();
    await restoreInPlace(server);
    const body = softwareCard({ cn_uuid: node.cn_uuid }).body;
    const replace = () => server.request('POST', `${node.path}/replace`, { as: tokenSigner(staged), body });
    expect((await replace()).status).toBe(401);
    await begin('activate', second);
    expect((await replace()).body.recovery_tokens).toMatchObject([{ recovery_configuration: second }]);
  });

  it('do not include one whose token was pruned before the server was upgraded', async () => {
    const { server, nodes, first, second, complete } = await startFleet(1, { engine });
    const [node] = nodes;
    for (const action of ['stage', 'activate']) await complete(action, second);
    server.clock.advance(100 * DAY);
    await server.runJobs('prune-tokens');
    expect(await node.tokens()).not.toHaveProperty(node.token.uuid);
    const { store } = server.services;
    await changeSchema(store, async (db) => {
      for (const statement of [
        'drop table past_tokens',
        'drop index cards_in_doubt',
        'alter table cards drop column in_doubt',
        'alter table cards drop column claim',
        'alter table recovery_tokens drop column barred',
        'alter table transition_nodes drop column stale',
        "delete from migrations where name = '008-nodes-ahead'",
      ])
        await sql.raw(statement).execute(db);
      await migrate(store, db);
    });
    expect((await node.desired(claim(node, first, node.token.uuid))).hold).toBeUndefined();
    expect((await node.desired(claim(node, first))).hold).toBeDefined();
  });
});
