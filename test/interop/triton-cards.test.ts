// The requests of Triton's clients about cards and tokens. Those about configurations have a file of their own.
import { expect, it } from 'vitest';
import { dearmor } from '../../src/ebox/armor.js';
import { parseTemplate } from '../../src/ebox/template.js';
import { describeNeeding } from '../support/needs.js';
import { onEachEngine } from '../support/postgres.js';
import { DEPLOYED_CLIENTS, startTritonReplay } from '../support/triton-replay.js';

/** Our status where it is not the original's. docs/guides/triton.md gives the reasons. */
const DIFFERENT = {
  1: 409, // No configuration yet.
  7: 200, // new-rtoken exists.
  10: 200, // A replacement can be retried.
  14: 201, // The token that a retry printed works.
  27: 401, // An operator gets no PIN.
  39: 201, // A token made on request works.
  41: 409, // So the card that 39 registered is there already.
};

const isAboutCards = ({ request }) => request.url.startsWith('/pivtokens');

/** The plugin prints these two fields of element 0, and kbmd decodes them. */
function expectSealable({ token, template }) {
  expect(Buffer.from(token, 'base64').toString('base64')).toBe(token);
  expect(Buffer.from(token, 'base64')).toHaveLength(40);
  expect(parseTemplate(dearmor(template)).configs).not.toHaveLength(0);
}

/** Every field of the original's reply, but for those that leak a secret. */
function expectSameFields(ours, theirs, leaks) {
  if (Array.isArray(theirs)) {
    expect(ours).toHaveLength(theirs.length);
    theirs.forEach((each, index) => expectSameFields(ours[index], each, leaks));
    return;
  }
  expect(Object.keys(ours)).toEqual(
    expect.arrayContaining(Object.keys(theirs).filter((key) => !leaks.includes(key))),
  );
  for (const key of ['guid', 'cn_uuid', 'pubkeys', 'model', 'pivtoken'])
    expect(ours[key]).toEqual(theirs[key]);
}

function expectUsable({ status, body, recorded, exchange: { id, request } }) {
  expect({ id, status }).toEqual({ id, status: DIFFERENT[id] ?? recorded.status });
  if (status >= 400) expect(body).toMatchObject({ code: expect.any(String), message: expect.any(String) });
  if (status !== recorded.status || status >= 204) return;
  if (request.url.endsWith('/pin')) {
    expect(body.pin).toBe(recorded.body.pin);
    expect(body).not.toHaveProperty('recovery_tokens');
    expectSameFields(body, recorded.body, ['recovery_tokens']);
  } else {
    expect(body).not.toHaveProperty('pin');
    expectSameFields(body, recorded.body, ['pin', 'attestation']);
  }
  const isOperatorsRetry = id === 51;
  if (request.method === 'POST' && !isOperatorsRetry) expectSealable(body.recovery_tokens?.[0] ?? body);
}

describeNeeding(['interop-data'], "Triton's recorded requests", () => {
  onEachEngine('about cards', (engine) => {
    async function replayed(scenario) {
      const replies = await (await startTritonReplay({ engine })).replayAll(scenario);
      const own = [...replies.values()].filter(
        ({ exchange }) => isAboutCards(exchange) && DEPLOYED_CLIENTS.includes(exchange.client),
      );
      own.forEach(expectUsable);
      return { replies, count: own.length };
    }

    it("serves kbmd's plugin", async () => {
      const { replies, count } = await replayed('kbmd-plugin');
      expect(count).toBe(13);
      // kbmd decodes the whole of new-rtoken's output.
      expect(replies.get(7).text).toMatch(/^[A-Za-z0-9+/]{54}==$/);
      const printed = [9, 10, 12, 13].map((id) => replies.get(id).body.recovery_tokens[0]);
      expectSealable(printed[0]);
      expect(printed).toEqual(Array(4).fill(printed[0]));
    });

    it('serves the Node client', async () => {
      const { replies, count } = await replayed('node-client');
      expect(count).toBe(19);
      expect(replies.get(31).body.token).toBe(replies.get(29).body.token);
      expect(replies.get(33).body).toMatchObject({ ...replies.get(32).sent, ...replies.get(33).sent });
    });

    it("serves the Node client's replacement of a card that has only its first token", async () => {
      const { replay } = await startTritonReplay({ engine });
      for (const id of [15, 40]) await replay(id);
      const reply = await replay(41);
      expect(reply.status).toBe(201);
      expectSealable(reply.body.recovery_tokens[0]);
    });

    it('serves kbmctl', async () => {
      const { replies, count } = await replayed('kbmctl');
      expect(count).toBe(6);
      // Its ACTIVE column comes from these.
      for (const { recovery_tokens } of replies.get(53).body) {
        expect(recovery_tokens).toMatchObject([
          {
            recovery_configuration: replies.get(47).body.uuid,
            activated: expect.any(String),
            uuid: expect.any(String),
          },
        ]);
      }
    });
  });

  it('treats each form of signature that was tried on the original as documented', async () => {
    const { server, replay } = await startTritonReplay();
    await replay(75);
    const unsigned = await replay(76);
    expect(unsigned.status).toBe(401);
    await server.ok('POST', '/pivtokens', { as: server.operator, body: unsigned.sent });
    const expected = {
      200: [89, 90, 96, 97, 98, 99, 101, 103, 104, 106, 108, 115],
      400: [91],
      401: [93, 94, 95, 100, 102, 105, 107, 109, 110, 111, 112, 116],
      406: [92],
    };
    for (const [status, ids] of Object.entries(expected)) {
      for (const id of ids)
        expect({ id, status: (await replay(id)).status }).toEqual({ id, status: Number(status) });
    }
    for (const [create, pin] of [
      [117, 118],
      [119, 120],
    ]) {
      const { sent } = await replay(create);
      await server.ok('POST', '/pivtokens', { as: server.operator, body: sent });
      expectUsable(await replay(pin));
    }
  });

  it.each(['validation-and-lists', 'recovery-token-rules', 'replace-and-history'])(
    'answers all of %s without a failure of its own',
    async (scenario) => {
      const replies = await (await startTritonReplay()).replayAll(scenario);
      expect(replies.size).toBeGreaterThan(8);
      expect([...replies].filter(([, { status }]) => status >= 500)).toEqual([]);
    },
  );
});
