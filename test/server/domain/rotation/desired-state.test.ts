import { expect, it, vi } from 'vitest';
import { dearmor } from '../../../../src/ebox/armor.js';
import { softwareCard, templateText, tokenSigner } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { until } from '../../../support/processes.js';
import { pollingNode, startFleet } from '../../../support/rotation.js';
import { startTestServer } from '../../../support/server.js';

const DAY_MS = 86_400_000;

const pollersOn = (server, count) => until(() => server.services.pollers.size === count, `${count} pollers`);

async function oneNode(engine) {
  const fleet = await startFleet(1, { engine });
  return { ...fleet, node: fleet.nodes[0] };
}

onEachEngine('desired state', (engine) => {
  it('gives the same tokens each time, and activates the one that was staged', async () => {
    const { node, second, begin } = await oneNode(engine);
    const initial = await node.sync();
    expect(initial).toEqual({ version: expect.any(String), active: node.token });

    await begin('stage', second);
    const staging = await node.desired();
    expect(staging.version).not.toBe(initial.version);
    expect(staging.staged.template).toBe(dearmor(templateText(2)).toString('base64'));
    expect(await node.desired()).toEqual(staging);
    await node.report(staging);
    expect((await node.desired()).version).toBe(staging.version);

    await begin('activate', second);
    const { active, staged } = await node.sync();
    expect([active.token, staged]).toEqual([staging.staged.token, undefined]);
    expect(await node.tokens()).toEqual({ [node.token.uuid]: 'expired', [active.uuid]: 'activated' });
  });

  it('returns to an earlier configuration with a fresh token', async () => {
    const { node, first, second, complete } = await oneNode(engine);
    for (const action of ['stage', 'activate', 'deactivate']) await complete(action, second);
    const { active, staged } = await node.desired();
    expect([active.recovery_configuration, staged.recovery_configuration]).toEqual([first, second]);
    expect(active.token).not.toBe(node.token.token);
    expect(Object.values(await node.tokens())).toEqual(['expired', 'expired', 'activated', 'staged']);
  });

  it('never hands out a token whose secret an operator has seen', async () => {
    const { server, node, second, begin } = await oneNode(engine);
    const made = await server.asOperator('POST', `${node.path}/recovery-tokens`, {
      recovery_configuration: second,
    });
    await begin('stage', second);
    expect((await node.desired()).staged.token).not.toBe(made.body.token);
  });

  it('keeps a token that was handed out valid through errors and a change of plan', async () => {
    const { server, node, second, begin } = await oneNode(engine);
    await begin('stage', second);
    const state = await node.desired();
    await node.send({ version: state.version, active: node.token.uuid, error: 'one disk is missing' });
    await begin('cancel', second);
    await begin('unstage', second);
    await server.asOperator('POST', `${node.path}/recovery-tokens`, {});
    expect((await node.desired()).staged).toBeUndefined();
    expect((await node.replace(state.staged)).token.activated).toBeDefined();
  });

  it('expires it once a report shows that the node does not have it', async () => {
    const { server, node, second, begin, complete } = await oneNode(engine);
    await begin('stage', second);
    const { staged, version } = await node.desired();
    await node.fail({ version });
    await begin('cancel', second);
    await complete('unstage', second);
    const options = { as: tokenSigner(staged), body: softwareCard().body };
    expect((await server.request('POST', `${node.path}/replace`, options)).status).toBe(401);
  });

  it('spares the token that the node is meant to move to', async () => {
    const { node, second, begin, stateOf } = await oneNode(engine);
    await begin('stage', second);
    const state = await node.desired();
    await node.send({ active: node.token.uuid });
    expect((await node.tokens())[state.staged.uuid]).toBe('pending');
    expect(await stateOf(second)).toBe('staging');
  });

  it('lets no late report undo a newer one, and audits none that changes nothing', async () => {
    const { server, node, second, begin } = await oneNode(engine);
    const states = [await node.sync()];
    for (const action of ['stage', 'activate']) {
      await begin(action, second);
      states.push(await node.sync());
    }
    const [tokens, audit] = [await node.tokens(), await server.audit()];
    for (const state of states) {
      await node.report(state);
      await node.report({ ...state, version: undefined });
    }
    await node.fail(states[0]);
    expect([await node.tokens(), await server.audit()]).toEqual([tokens, audit]);
    for (let round = 0; round < 2; round++) await node.fail(states[2]);
    expect((await server.audit()).length).toBe(audit.length + 1);
  });

  it('lets no late report expire a token that was handed out after it was written', async () => {
    const { node, second, begin } = await oneNode(engine);
    const before = await node.desired();
    await begin('stage', second);
    const { staged, version } = await node.desired();
    await node.fail({ version });
    await begin('cancel', second);
    await begin('unstage', second);
    expect((await node.desired()).staged).toBeUndefined();
    await node.report(before);
    expect((await node.tokens())[staged.uuid]).toBe('pending');
  });

  it("refuses a report that is empty, or names another card's token", async () => {
    const { node, enrol } = await oneNode(engine);
    const own = node.token.uuid;
    for (const body of [{}, { active: (await enrol()).token.uuid }, { active: own, staged: own }])
      expect((await node.send(body)).status).toBe(409);
    expect(await node.tokens()).toEqual({ [own]: 'activated' });
  });

  it('renews an old token when asked, with the same one until it is reported', async () => {
    const { server, node, first } = await oneNode(engine);
    const young = await node.desired('renew=true');
    expect(young.active.uuid).toBe(node.token.uuid);
    server.clock.advance(DAY_MS + 1000);
    const renewed = await node.desired(`renew=true&version=${young.version}&wait=120`);
    expect(renewed.active).toMatchObject({ recovery_configuration: first });
    expect(await node.sync()).toEqual(young);
    server.clock.advance(2 * DAY_MS);
    expect(await node.desired('renew=true')).toEqual(renewed);
    expect(await node.tokens()).toEqual({
      [young.active.uuid]: 'activated',
      [renewed.active.uuid]: 'pending',
    });
    await node.report(renewed);
    expect(await node.tokens()).toEqual({
      [young.active.uuid]: 'expired',
      [renewed.active.uuid]: 'activated',
    });
  });

  it('renews nothing while something is staged', async () => {
    const { server, node, second, complete } = await oneNode(engine);
    await complete('stage', second);
    server.clock.advance(2 * DAY_MS);
    expect((await node.desired('renew=true')).active.uuid).toBe(node.token.uuid);
  });

  it('ends a wait when renewal falls due', async () => {
    const { server, node } = await oneNode(engine);
    const { version } = await node.desired('renew=true');
    server.clock.advance(Date.parse(node.token.created) + DAY_MS - 500 - server.clock.now());
    expect((await node.desired(`renew=true&version=${version}&wait=600`)).version).not.toBe(version);
  });

  it('answers with the same state when the wait is over, and audits only releases that are news', async () => {
    const { server, node } = await oneNode(engine);
    const state = await node.desired();
    const audit = await server.audit();
    expect(audit.map(({ action }) => action).filter((action) => action === 'token.release')).toHaveLength(2);
    expect(await node.desired(`version=${state.version}&wait=1`)).toEqual(state);
    expect(await server.audit()).toEqual(audit);
  });

  it('sends a brief request tokens only if they are news', async () => {
    const { server, node, second, begin } = await oneNode(engine);
    const { version } = await node.desired();
    for (const wait of [0, 1, 1])
      expect(await node.ask(`brief=true&version=${version}&wait=${wait}`)).toMatchObject({
        status: 204,
        text: '',
      });
    expect((await node.desired('brief=true')).version).toBe(version);
    expect((await node.desired('brief=true&version=0.0&wait=600')).version).toBe(version);

    const waiting = node.desired(`brief=true&version=${version}&wait=600`);
    await pollersOn(server, 1);
    await begin('stage', second);
    expect((await waiting).staged.recovery_configuration).toBe(second);
  });

  it('ends long waits together, and never late', async () => {
    const { server, node } = await oneNode(engine);
    const { version } = await node.sync('renew=true');
    const start = Math.ceil(server.clock.now() / 2000) * 2000;
    const [now, sleep] = [vi.spyOn(server.clock, 'now'), vi.spyOn(server.clock, 'sleep')];
    const endOf = async (after, wait) => {
      now.mockReturnValue(start + after);
      sleep.mockClear();
      node.ask(`version=${version}&wait=${wait}`).catch(() => {});
      const [length] = await until(
        () => sleep.mock.calls.find(([ms]) => ms > 5000 && ms < 50_000),
        'the wait',
      );
      return after + length - 1;
    };
    const ends = [await endOf(100, 40), await endOf(700, 41), await endOf(1900, 41), await endOf(700, 11)];
    expect(ends).toEqual([40_000, 40_000, 42_000, 11_700]);
  });

  it('wakes a node that waits on another server', async () => {
    const { server, node, second, begin } = await oneNode(engine);
    const other = await startTestServer({ folder: server.folder });
    const waiting = pollingNode(other, node).desired(`version=${(await node.sync()).version}&wait=600`);
    await pollersOn(other, 1);
    await begin('stage', second);
    expect((await waiting).staged.recovery_configuration).toBe(second);
  });

  it('reads nothing for each node that is waiting', async () => {
    const { server, nodes } = await startFleet(10, { engine });
    for (const node of nodes) node.poll(await node.sync()).catch(() => {});
    await pollersOn(server, 10);
    const reads = vi.spyOn(server.services.store.reader.getExecutor(), 'executeQuery');
    await until(async () => {
      reads.mockClear();
      await server.runJobs('wake-pollers');
      return reads.mock.calls.every(([{ sql }]) => /from "(head|transitions)"/.test(sql));
    }, 'a round without a read of any card');
    expect(reads.mock.calls.length).toBeGreaterThan(0);
    expect(reads.mock.calls.length).toBeLessThan(10);
  });

  it('gives no secret to a card that was deleted while it waited', async () => {
    const { server, node } = await oneNode(engine);
    const waiting = node.ask(`version=${(await node.sync()).version}&wait=600`);
    await pollersOn(server, 1);
    await server.asOperator('DELETE', node.path);
    expect((await waiting).status).toBe(404);
  });

  it('lets go of waits when the client leaves, the card has too many, or the server stops', async () => {
    const { server, node } = await oneNode(engine);
    const query = `version=${(await node.sync()).version}&wait=600`;
    const leaving = new AbortController();
    node.ask(query, { signal: leaving.signal }).catch(() => {});
    await pollersOn(server, 1);
    leaving.abort();
    await pollersOn(server, 0);

    const waits = [];
    for (const count of [1, 2, 3, 4]) {
      waits.push(node.ask(query));
      await pollersOn(server, count);
    }
    waits.push(node.ask(query));
    expect((await waits.shift()).status).toBe(200);
    await server.stop();
    expect((await Promise.all(waits)).map(({ status }) => status)).toEqual([503, 503, 503, 503]);
  });
});
