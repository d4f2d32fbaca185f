// The requests of Triton's clients about recovery configurations and their rotation.
import { expect, it } from 'vitest';
import { describeNeeding } from '../support/needs.js';
import { onEachEngine } from '../support/postgres.js';
import { DEPLOYED_CLIENTS, readRecording, startTritonReplay } from '../support/triton-replay.js';

/** Our status where it is not the original's. docs/guides/triton.md gives the reasons. */
const DIFFERENT = {
  66: 409, // The specification's status for a refused action.
  69: 409,
};

/** What the clients print or compare. Our own UUID and wrapping differ, and are accepted back. */
function expectUsable(ours, theirs) {
  if (Array.isArray(theirs)) {
    expect(ours).toEqual(expect.any(Array));
    if (ours[0] && theirs[0]) expectUsable(ours[0], theirs[0]);
    return;
  }
  expect(Object.keys(ours)).toEqual(expect.arrayContaining(Object.keys(theirs)));
  expect(ours.template?.replaceAll('\n', '')).toBe(theirs.template);
}

describeNeeding(['interop-data'], "Triton's recorded requests", () => {
  onEachEngine('about configurations', (engine) => {
    it.each(['node-client', 'kbmctl'])('serves %s', async (scenario) => {
      const { server, replay } = await startTritonReplay({ engine });
      const replies = [];
      for (const { id, client, request } of readRecording().exchanges.filter(
        (each) => each.scenario === scenario,
      )) {
        // The original had no card left by then. We have one, because a replacement that it refused works here.
        for (const { guid } of id === 44 ? await server.ok('GET', '/pivtokens') : [])
          await server.asOperator('DELETE', `/pivtokens/${guid}`);
        const reply = await replay(id);
        if (DEPLOYED_CLIENTS.includes(client) && request.url.startsWith('/recovery'))
          replies.push([id, reply]);
      }
      expect(replies.length).toBeGreaterThan(10);
      for (const [id, { status, body, recorded }] of replies) {
        expect({ id, status }).toEqual({ id, status: DIFFERENT[id] ?? recorded.status });
        if (status >= 400)
          expect(body).toMatchObject({ code: expect.any(String), message: expect.any(String) });
        else if (recorded.body) expectUsable(body, recorded.body);
      }
    });

    it("finishes the rotation that the original could not, on cn-agent's reports", async () => {
      const { server, replay, substitutes } = await startTritonReplay({ engine });
      const recorded = (id) => readRecording().exchanges.find((each) => each.id === id);
      await replay(236);
      // The recording's own registration is unsigned.
      const registered = (await server.asOperator('POST', '/pivtokens', recorded(237).request.body)).body;
      const { uuid } = (await replay(238)).body;
      expect((await replay(239)).status).toBe(204);
      // With no CNAPI here, this is how the node comes by its token.
      const path = `/pivtokens/${registered.guid}/recovery-tokens`;
      const token = (await server.asOperator('POST', path, { recovery_configuration: uuid })).body;
      substitutes.set(JSON.parse(recorded(240).request.body).recovery_token, token.uuid);

      const state = async () => (await server.ok('GET', `/recovery_configs/${uuid}`)).state;
      expect(await state()).toBe('staging');
      expect([(await replay(240)).status, await state()]).toEqual([200, 'staged']);
      expect([(await replay(243)).status, await state()]).toEqual([204, 'activating']);
      expect([(await replay(244)).status, await state()]).toEqual([200, 'active']);
    });

    it('changes nothing for these unsigned requests from any other network', async () => {
      const { server, replayAll } = await startTritonReplay({
        engine,
        settings: { trustedNetworks: '192.0.2.0/24' },
      });
      for (const { exchange, status } of (await replayAll('kbmctl')).values()) {
        const { method, url } = exchange.request;
        if (method !== 'GET' && url.startsWith('/recovery')) expect(status).toBe(401);
      }
      expect(await server.ok('GET', '/recovery_configs')).toEqual([]);
    });

    it('never has two configurations active along the recorded walk through the states', async () => {
      const { server, replay } = await startTritonReplay({ engine });
      for (let id = 201; id <= 226; id++) {
        expect((await replay(id)).status).toBeLessThan(500);
        const all = await server.ok('GET', '/recovery_configs');
        expect(all.filter(({ activated, expired }) => activated && !expired)).toHaveLength(1);
      }
    });
  });
});
