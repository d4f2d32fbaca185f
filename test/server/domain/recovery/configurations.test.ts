import { expect, it } from 'vitest';
import { armor, dearmor } from '../../../../src/ebox/armor.js';
import { encodeTemplate, parseTemplate } from '../../../../src/ebox/template.js';
import { configurationIds } from '../../../../src/protocol/identifiers.js';
import { findCard, insertCard } from '../../../../src/server/store/cards.js';
import { softwareCard, templateText } from '../../../support/api.js';
import { onEachEngine } from '../../../support/postgres.js';
import { startFleet } from '../../../support/rotation.js';

const ACTIONS = ['stage', 'unstage', 'activate', 'deactivate', 'expire', 'reactivate', 'cancel'];

onEachEngine('recovery configurations', (engine) => {
  it('are the same however the template was saved, and answer to either UUID', async () => {
    const { server, first } = await startFleet(0, { engine });
    const text = templateText(1);
    for (const template of [text.replaceAll('\n', '\r\n'), text.replaceAll('\n', ''), `\ufeff${text}\n`]) {
      const { status, body } = await server.asOperator('POST', '/recovery-configurations', { template });
      expect([status, body.uuid, body.template]).toEqual([202, first, text]);
    }
    const { tritonUuid } = configurationIds(dearmor(text));
    expect((await server.ok('GET', `/recovery-configurations/${tritonUuid.toUpperCase()}`)).uuid).toBe(first);
  });

  it('need a template with holders', async () => {
    const { server } = await startFleet(0, { engine });
    const bytes = dearmor(templateText(3));
    const parts = parseTemplate(bytes).configs[0].parts.slice(0, 1);
    const primaryOnly = armor(encodeTemplate({ configs: [{ type: 'primary', required: 1, parts }] }));
    for (const template of [
      undefined,
      null,
      7,
      '',
      'not base64!',
      armor(bytes.subarray(0, -9)),
      primaryOnly,
    ]) {
      const { status, body } = await server.asOperator('POST', '/recovery_configs', {
        template,
        force: true,
      });
      expect([status, body.message]).toEqual([409, expect.stringContaining('template')]);
    }
    expect(await server.ok('GET', '/recovery_configs')).toHaveLength(2);
  });

  it('are added after an unstaged one only with force, and staged at once if asked', async () => {
    const { server, second, add, stateOf } = await startFleet(1, { engine });
    await expect(add(3)).rejects.toThrow(`${second}, has not been staged`);
    const body = { template: templateText(3), force: true, stage: true, concurrency: 4 };
    const added = await server.asOperator('POST', '/recovery_configs', body);
    expect([added.status, added.body.state]).toEqual([201, 'staging']);
    expect(added.headers.location).toContain('action=watch&transition=stage');
    expect((await server.asOperator('POST', '/recovery_configs', body)).status).toBe(202);
    // Nothing is added if the staging is refused.
    await expect(add(4, { force: true, stage: true })).rejects.toThrow('still staging');
    expect(await server.ok('GET', '/recovery_configs')).toHaveLength(3);
    expect(await stateOf(second)).toBe('created');
  });

  it.each([0, 1])('go round the state machine with %i cards, and refuse every other step', async (size) => {
    const { first, second, act, complete, stateOf } = await startFleet(size, { engine });
    const refused = {
      created: ['unstage', 'activate', 'deactivate', 'expire', 'reactivate', 'cancel'],
      staged: ['deactivate', 'expire', 'reactivate', 'cancel'],
      active: ['stage', 'unstage', 'reactivate', 'cancel'],
      expired: ['stage', 'unstage', 'activate', 'deactivate', 'cancel'],
    };
    for (const [action, uuid, ...states] of [
      ['stage', second, 'active', 'staged'],
      ['unstage', second, 'active', 'created'],
      ['stage', second, 'active', 'staged'],
      ['activate', second, 'expired', 'active'],
      ['deactivate', second, 'active', 'staged'],
      ['activate', second, 'expired', 'active'],
      ['reactivate', first, 'created', 'active'],
      ['stage', first, 'staged', 'active'],
      ['activate', first, 'active', 'expired'],
    ]) {
      for (const wrong of refused[await stateOf(uuid)])
        expect([wrong, (await act(wrong, uuid)).status]).toEqual([wrong, 409]);
      await complete(action, uuid);
      expect([action, await stateOf(first), await stateOf(second)]).toEqual([action, ...states]);
    }
  });

  it('are deactivated only if there is one to return to', async () => {
    const { server, first, second, act, complete } = await startFleet(1, { engine });
    expect((await act('deactivate', first)).body.message).toContain('none was active before');
    for (const action of ['stage', 'activate']) await complete(action, second);
    expect((await server.asOperator('DELETE', `/recovery_configs/${first}`)).status).toBe(204);
    expect((await act('deactivate', second)).body.message).toContain('has been removed');
  });

  it('displace a staged one only with force', async () => {
    const { second, add, act, complete, show } = await startFleet(1, { engine });
    await complete('stage', second);
    const third = await add(3);
    expect((await act('stage', third)).body.message).toContain(`${second} is staged`);
    await complete('stage', third, { force: true });
    expect(await show(second)).toMatchObject({ state: 'created', staged_tokens: 0 });
    expect(await show(third)).toMatchObject({ state: 'staged', staged_tokens: 1 });
  });

  it('read force=false in a query as false', async () => {
    const { server, second, enrol, complete } = await startFleet(1, { engine });
    await complete('stage', second);
    await enrol();
    const activate = (force) =>
      server.asOperator('PUT', `/recovery_configs/${second}?action=activate&force=${force}`);
    expect((await activate(false)).body.message).toContain('not staged it');
    expect((await activate(true)).status).toBe(204);
  });

  it('are neither expired nor removed while a node may need them', async () => {
    const { server, nodes, first, second, act, begin, complete } = await startFleet(1, { engine });
    const remove = async (uuid) => (await server.asOperator('DELETE', `/recovery_configs/${uuid}`)).status;
    const expireUnused = async () =>
      (await server.asOperator('PUT', '/recovery_configs')).body.map(({ uuid }) => uuid);
    expect([(await act('expire', first)).status, await remove(first)]).toEqual([409, 412]);
    await begin('stage', second);
    expect(await remove(second)).toBe(412);
    await nodes[0].fail(await nodes[0].desired());
    await begin('cancel', second);
    expect([await remove(second), await expireUnused()]).toEqual([412, []]);
    await complete('unstage', second);
    expect([await expireUnused(), await remove(second), await remove(second)]).toEqual([[second], 204, 404]);
  });

  it('take no new card once they have expired', async () => {
    const { server, first, second, complete } = await startFleet(0, { engine });
    for (const action of ['stage', 'activate']) await complete(action, second);
    await expect(server.register(softwareCard({ recovery_configuration: first }))).rejects.toThrow('409');
    expect((await server.register()).token.recovery_configuration).toBe(second);
  });

  it('list their tokens in pages, without secrets', async () => {
    const { server, nodes, first } = await startFleet(3, { engine });
    const path = `/recovery-configurations/${first}/recovery-tokens`;
    const page = await server.request('GET', `${path}?limit=2`);
    const rest = await server.request('GET', `${path}?limit=2&cursor=${page.headers['next-cursor']}`);
    expect([...page.body, ...rest.body].map(({ pivtoken }) => pivtoken)).toEqual(
      nodes.map(({ guid }) => guid).sort(),
    );
    expect([rest.headers['next-cursor'], page.body[0].token]).toEqual([undefined, undefined]);
    expect((await server.request('GET', `${path}?cursor=x`)).status).toBe(409);
  });

  it('target every card of a fleet that is larger than a page', async () => {
    const { server, nodes, second, begin, progress } = await startFleet(1, { engine });
    await server.services.ledger.change({ kind: 'server' }, async ({ db }) => {
      const card = await findCard(db, nodes[0].guid);
      for (let n = 0; n < 1100; n++) await insertCard(db, { ...card, guid: `${n}`, cn_uuid: `${n}` });
    });
    await begin('stage', second, { force: true });
    expect(await progress(second)).toMatchObject({ total: 1101, waiting: 1101 });
  });

  it('change for nobody without a signature', async () => {
    const { server, second, stateOf } = await startFleet(0, { engine });
    for (const action of ACTIONS)
      expect(
        (await server.request('PUT', `/recovery-configurations/${second}?action=${action}`)).status,
      ).toBe(401);
    expect(await stateOf(second)).toBe('created');
  });
});
