// Every route with every kind of credential. A route that is missing from the table fails the first test.
import { randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { ROUTES } from '../../src/server/http/routes.js';
import { softwareCard, templateText, tokenSigner } from '../support/api.js';
import { onEachEngine } from '../support/postgres.js';
import { releaseOf } from '../support/release.js';
import { startReadyServer, startTestServer } from '../support/server.js';

const KINDS = ['none', 'own card', 'other card', 'recovery token', 'operator', 'trusted network'];
const ANYONE = KINDS;
const CARD = ['own card'];
const OPERATOR = ['operator'];
const CARD_OR_OPERATOR = [...CARD, ...OPERATOR];
const OPERATOR_OR_NETWORK = [...OPERATOR, 'trusted network'];

const pendingToken = async ({ server, card }) => ({
  uuid: (await server.ok('POST', `${card.path}/recovery-tokens`, { as: card.signer })).uuid,
});

async function pendingRequest({ server, card }) {
  await releaseOf(server).setPolicy(card, 'approval');
  return { uuid: await releaseOf(server).ask(card) };
}

/**
 * By route name: who is let in, the status they get, and what the request needs.
 * `prepare` gets a server and a new registered card, and returns the request's `body`, `uuid` and `query`.
 */
const TABLE = {
  CreatePivtoken: [CARD_OR_OPERATOR, 200, ({ card }) => ({ body: card.body })],
  RenewPivtoken: [CARD, 200],
  UpdatePivtoken: [CARD_OR_OPERATOR, 200, () => ({ body: { cn_uuid: randomUUID() } })],
  ReplacePivtoken: [['recovery token'], 201, () => ({ body: softwareCard().body })],
  ListPivtokens: [ANYONE, 200],
  GetToken: [ANYONE, 200],
  GetTokenPin: [CARD, 200],
  DeletePivtoken: [CARD_OR_OPERATOR, 204],

  ListRecoveryTokens: [CARD_OR_OPERATOR, 200],
  CreateRecoveryToken: [CARD_OR_OPERATOR, 201],
  GetRecoveryToken: [CARD_OR_OPERATOR, 200, ({ card }) => ({ uuid: card.token.uuid })],
  UpdateRecoveryToken: [CARD_OR_OPERATOR, 200, ({ card }) => ({ uuid: card.token.uuid, body: {} })],
  DeleteRecoveryToken: [CARD_OR_OPERATOR, 204, pendingToken],
  NewRecoveryTokenSecret: [CARD, 200],

  ListPivtokenHistory: [OPERATOR, 200],
  RestorePivtoken: [
    OPERATOR,
    201,
    async ({ server, card }) => void (await server.ok('DELETE', card.path, { as: card.signer })),
  ],

  AddRecoveryConfig: [OPERATOR_OR_NETWORK, 202, () => ({ body: { template: templateText() } })],
  ListRecoveryConfigs: [ANYONE, 200],
  ShowRecoveryConfig: [ANYONE, 200, ({ server }) => ({ uuid: server.configuration.uuid })],
  ListRecoveryConfigTokens: [ANYONE, 200, ({ server }) => ({ uuid: server.configuration.uuid })],
  ExpireUnusedRecoveryConfigs: [OPERATOR_OR_NETWORK, 200],
  UpdateRecoveryConfig: [
    OPERATOR_OR_NETWORK,
    204,
    ({ server, card }) => ({
      uuid: server.configuration.uuid,
      body: { action: 'activate', pivtoken: card.guid },
    }),
  ],
  RemoveRecoveryConfig: [OPERATOR_OR_NETWORK, 204, ({ server }) => server.addConfiguration(templateText(2))],

  GetDesiredState: [CARD, 200],
  ReportState: [CARD, 204, ({ card }) => ({ body: { active: card.token.uuid } })],
  ReportRecoveryTokens: [[...CARD, ...OPERATOR_OR_NETWORK], 200, () => ({ body: { zpool_recovery: {} } })],

  ListPolicies: [OPERATOR, 200],
  GetPolicy: [OPERATOR, 200],
  SetPolicy: [OPERATOR, 200, () => ({ body: { policy: 'locked' } })],
  // Another card is let in, and sees none but its own.
  ListRequests: [[...CARD_OR_OPERATOR, 'other card'], 200],
  GetRequest: [CARD_OR_OPERATOR, 200, pendingRequest],
  DecideRequest: [
    OPERATOR,
    200,
    async (made) => ({ ...(await pendingRequest(made)), body: { state: 'DENIED' } }),
  ],
  DecideRequests: [
    OPERATOR,
    200,
    async (made) => ({ body: { ids: [(await pendingRequest(made)).uuid], state: 'DENIED' } }),
  ],

  ListSerialRanges: [OPERATOR, 200],
  AddSerialRange: [OPERATOR, 201, () => ({ body: { ca_dn: `CN=${randomUUID()}`, start: 1 } })],
  DeleteSerialRange: [
    OPERATOR,
    204,
    async ({ server }) => ({
      uuid: (await server.asOperator('POST', '/pivtoken-serials', { ca_dn: randomUUID(), start: 1 })).body
        .uuid,
    }),
  ],

  ListAudit: [OPERATOR, 200],
  VerifyAudit: [OPERATOR, 200],

  Health: [ANYONE, 200],
  Readiness: [ANYONE, 200],
  Metrics: [ANYONE, 200],
  OpenApi: [ANYONE, 200],
};

it('has every route in its table, and no other', () => {
  expect(ROUTES.map(({ name }) => name).sort()).toEqual(Object.keys(TABLE).sort());
});

onEachEngine('credentials', (engine) => {
  let server;
  let trusting;
  let other;
  beforeAll(async () => {
    server = await startReadyServer({ engine });
    trusting = await startTestServer({ folder: server.folder, settings: { trustedNetworks: '127.0.0.0/8' } });
    other = await server.register();
  });

  async function prepareRequest({ name, method }, pattern) {
    const card = await server.register();
    const { body, uuid, query = '' } = (await TABLE[name][2]?.({ server, card })) ?? {};
    const path = pattern.replace(':guid', card.guid).replace(':uuid', uuid) + query;
    const signers = {
      'own card': card.signer,
      'other card': other.signer,
      'recovery token': tokenSigner(card.token),
      operator: server.operator,
    };
    const send = (kind) =>
      (kind === 'trusted network' ? trusting : server).request(method, path, { as: signers[kind], body });
    return { card, send };
  }

  const cases = ROUTES.flatMap((route) => route.paths.map((path) => [route.method, path, route]));

  it.each(cases)('%s %s', async (method, path, route) => {
    const [allowed, success] = TABLE[route.name];
    let request = await prepareRequest(route, path);
    // The refusals come first, so that the success shows they were not down to the request itself.
    for (const kind of [...KINDS.filter((each) => !allowed.includes(each)), ...allowed]) {
      const { status, text } = await request.send(kind);
      expect({ kind, status }).toEqual({ kind, status: allowed.includes(kind) ? success : 401 });
      const { pin, token } = request.card;
      expect(text.includes(pin)).toBe(route.name === 'GetTokenPin' && kind === 'own card');
      if (kind !== 'own card' || route.name === 'GetTokenPin') expect(text).not.toContain(token.token);
      if (allowed.includes(kind) && method !== 'GET') request = await prepareRequest(route, path);
    }
  });
});
