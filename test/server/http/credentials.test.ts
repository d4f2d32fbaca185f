// Every route with every kind of credential. A route that is missing from the table fails the first test.
import { randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { ROUTES } from '../../../src/server/http/routes.js';
import { anyCsr, ENABLED, sighting, vouch } from '../../support/node-certificates.js';
import { softwareCard, templateText, tokenSigner } from '../../support/api.js';
import { addOperator, authenticator, enrol, operatorKey, scriptToken } from '../../support/operators.js';
import { onEachEngine } from '../../support/postgres.js';
import { releaseOf } from '../../support/release.js';
import { startReadyServer, startTestServer } from '../../support/server.js';

/** By kind: the role, whether a token signs, whether the owner is enrolled, and whether a code comes along. */
const OPERATORS = {
  viewer: { role: 'viewer' },
  approver: { role: 'approver' },
  admin: { role: 'admin' },
  "admin's viewer token": { role: 'viewer', isToken: true },
  "admin's approver token": { role: 'approver', isToken: true },
  "admin's admin token": { role: 'admin', isToken: true },
  'enrolled admin without a code': { role: 'admin', isEnrolled: true },
  'enrolled admin with a code': { role: 'admin', isEnrolled: true, givesCode: true },
  "enrolled admin's token with a code": { role: 'admin', isEnrolled: true, isToken: true, givesCode: true },
};
const OPERATOR = Object.keys(OPERATORS);
const KINDS = ['none', 'own card', 'other card', 'recovery token', ...OPERATOR, 'trusted network'];
const ANYONE = KINDS;
const CARD = ['own card'];
const CARD_OR_OPERATOR = [...CARD, ...OPERATOR];
const OPERATOR_OR_NETWORK = [...OPERATOR, 'trusted network'];

const pendingToken = async ({ server, card }) => ({
  uuid: (await server.ok('POST', `${card.path}/recovery-tokens`, { as: card.signer })).uuid,
});

async function pendingRequest({ server, card }) {
  await releaseOf(server).setPolicy(card, 'approval');
  return { uuid: await releaseOf(server).ask(card) };
}

const deciding = (state) => async (made) => {
  const { uuid } = await pendingRequest(made);
  return { uuid, body: { ids: [uuid], state } };
};

const somebodyElse = async ({ server }) => ({ name: (await addOperator(server, 'viewer')).name });

/** The first code of an authenticator that the signer has just asked for. */
const firstCode =
  (server) =>
  async ({ signer: as, app, isToken }) => {
    if (!as || isToken) return { code: '000000' };
    const { status, body } = await server.request('POST', '/operator/totp', { as, code: app?.next() });
    return { code: status === 200 ? authenticator(server, body.secret).next() : '000000' };
  };

/**
 * By route name: who is let in, the status they get, and what the request needs.
 * `prepare` gets a server and a new registered card, and returns the request's `body`, `uuid`, `name` and `query`.
 * A `body` that depends on who sends it is a function. A route that asks more of some requests has a second row,
 * named after a comma.
 */
const TABLE = {
  CreatePivtoken: [CARD_OR_OPERATOR, 200, ({ card }) => ({ body: card.body })],
  RenewPivtoken: [CARD, 200],
  UpdatePivtoken: [CARD_OR_OPERATOR, 200, () => ({ body: { cn_uuid: randomUUID() } })],
  ReplacePivtoken: [['recovery token'], 201, () => ({ body: softwareCard().body })],
  CheckReplacement: [['recovery token'], 200],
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

  ListNodesAhead: [OPERATOR, 200],
  GetNodeAhead: [
    CARD_OR_OPERATOR,
    200,
    async ({ server, card }) => {
      const sealed = `${card.guid}.${randomUUID()}.${randomUUID()}`;
      await server.ok('GET', `${card.path}/desired-state?sealed=${sealed}`, { as: card.signer });
    },
  ],

  ListPolicies: [OPERATOR, 200],
  GetPolicy: [CARD_OR_OPERATOR, 200],
  SetPolicy: [OPERATOR, 200, () => ({ body: { policy: 'locked' } })],
  'SetPolicy, loosening': [
    OPERATOR,
    200,
    async ({ server, card }) => {
      await releaseOf(server).setPolicy(card, 'locked');
      return { body: { policy: 'auto' } };
    },
  ],
  // Another card is let in, and sees none but its own.
  ListRequests: [[...CARD_OR_OPERATOR, 'other card'], 200],
  GetRequest: [CARD_OR_OPERATOR, 200, pendingRequest],
  DecideRequest: [OPERATOR, 200, deciding('DENIED')],
  'DecideRequest, approving': [OPERATOR, 200, deciding('ACCEPTED')],
  DecideRequests: [OPERATOR, 200, deciding('DENIED')],
  'DecideRequests, approving': [OPERATOR, 200, deciding('ACCEPTED')],

  GetNodeCa: [ANYONE, 200],
  IssueNodeCertificate: [
    CARD,
    201,
    ({ server, card }) => vouch(server, card).then(() => ({ body: { csr: anyCsr() } })),
  ],
  AddVouches: [OPERATOR, 200, ({ card }) => ({ body: { cards: [sighting(card)] } })],
  WithdrawVouch: [OPERATOR, 200, async ({ server, card }) => void (await vouch(server, card))],
  ListVouches: [OPERATOR, 200],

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

  ListOperators: [OPERATOR, 200],
  GetOwnOperator: [OPERATOR, 200],
  AddOperator: [
    OPERATOR,
    201,
    () => ({ body: { name: randomUUID(), role: 'viewer', keys: [operatorKey().publicKey] } }),
  ],
  UpdateOperator: [
    OPERATOR,
    200,
    async (site) => ({ ...(await somebodyElse(site)), body: { add_keys: [operatorKey().publicKey] } }),
  ],
  RemoveOperator: [OPERATOR, 204, somebodyElse],
  OfferTotp: [OPERATOR, 200],
  ConfirmTotp: [OPERATOR, 200, ({ server }) => ({ body: firstCode(server) })],
  RemoveTotp: [OPERATOR, 204, somebodyElse],
  ListOperatorTokens: [OPERATOR, 200],
  CreateOperatorToken: [OPERATOR, 201],
  RevokeOperatorToken: [OPERATOR, 204, ({ server }) => scriptToken(server, { signer: server.operator })],

  ListAudit: [OPERATOR, 200],
  VerifyAudit: [OPERATOR, 200],

  Health: [ANYONE, 200],
  Readiness: [ANYONE, 200],
  Metrics: [ANYONE, 200],
  OpenApi: [ANYONE, 200],
  GetServerCa: [ANYONE, 200],
};

/** Which operators are let in, for the requests above. Otherwise a GET is for every role, and all else for admins. */
const LEAST_ROLE = {
  SetPolicy: 'approver',
  DecideRequest: 'approver',
  'DecideRequest, approving': 'approver',
  DecideRequests: 'approver',
  'DecideRequests, approving': 'approver',
  WithdrawVouch: 'approver',
  OfferTotp: 'viewer',
  ConfirmTotp: 'viewer',
  CreateOperatorToken: 'viewer',
};
const MANAGING = [
  'AddOperator',
  'UpdateOperator',
  'RemoveOperator',
  'OfferTotp',
  'RemoveTotp',
  'CreateOperatorToken',
  'RevokeOperatorToken',
];
const REFUSING_TOKENS = [...MANAGING, 'ConfirmTotp'];
const NEEDING_A_CODE = [
  ...MANAGING,
  'RestorePivtoken',
  'AddVouches',
  ...['SetPolicy, loosening', 'DecideRequest, approving', 'DecideRequests, approving'],
  ...['AddRecoveryConfig', 'ExpireUnusedRecoveryConfigs', 'UpdateRecoveryConfig', 'RemoveRecoveryConfig'],
  ...['CreateRecoveryToken', 'UpdateRecoveryToken', 'DeleteRecoveryToken', 'ReportRecoveryTokens'],
];

/** The refusal that this kind of credential must get, if any. */
function refusalOf({ name, method }, kind) {
  const [allowed] = TABLE[name];
  if (!allowed.includes(kind)) return { status: 401 };
  if (allowed === ANYONE || !OPERATORS[kind]) return undefined;
  const { role, isToken, isEnrolled, givesCode } = OPERATORS[kind];
  const least = LEAST_ROLE[name] ?? (method === 'GET' ? 'viewer' : 'admin');
  const ranks = { viewer: 1, approver: 2, admin: 3 };
  const needsCode = isEnrolled && NEEDING_A_CODE.includes(name);
  if (isToken && (needsCode || REFUSING_TOKENS.includes(name))) {
    return { status: 403, reason: ranks[role] < ranks[least] ? expect.any(String) : 'KeyRequired' };
  }
  if (ranks[role] < ranks[least]) return { status: 403, reason: 'RoleTooLow' };
  return needsCode && !givesCode ? { status: 403, reason: 'CodeRequired' } : undefined;
}

/** Each of OPERATORS, with a `signer` and, if enrolled, an `app`. */
async function hireOperators(server) {
  const hired = {};
  for (const [kind, traits] of Object.entries(OPERATORS)) {
    const owner = await addOperator(server, traits.isToken ? 'admin' : traits.role);
    const { signer } = traits.isToken ? await scriptToken(server, owner, { role: traits.role }) : owner;
    hired[kind] = { ...traits, signer, app: traits.isEnrolled ? await enrol(server, owner) : undefined };
  }
  return hired;
}

it('has every route in its table, and no other', () => {
  const names = Object.keys(TABLE).filter((name) => !name.includes(','));
  expect(ROUTES.map(({ name }) => name).sort()).toEqual(names.sort());
});

onEachEngine('credentials', (engine) => {
  let server;
  let trusting;
  let other;
  let operators;
  beforeAll(async () => {
    server = await startReadyServer({ engine, settings: ENABLED });
    trusting = await startTestServer({
      folder: server.folder,
      clock: server.clock,
      settings: { ...ENABLED, trustedNetworks: '127.0.0.0/8' },
    });
    other = await server.register();
    operators = await hireOperators(server);
  });

  async function prepareRequest({ name, method }, pattern) {
    const card = await server.register();
    const { body, uuid, name: operator, query = '' } = (await TABLE[name][2]?.({ server, card })) ?? {};
    const path =
      pattern.replace(':guid', card.guid).replace(':uuid', uuid).replace(':name', operator) + query;
    const signers = {
      'own card': card.signer,
      'other card': other.signer,
      'recovery token': tokenSigner(card.token),
    };
    async function send(kind) {
      const who = operators[kind] ?? { signer: signers[kind] };
      return (kind === 'trusted network' ? trusting : server).request(method, path, {
        as: who.signer,
        body: typeof body === 'function' ? await body(who) : body,
        code: who.givesCode ? who.app.next() : undefined,
      });
    }
    return { card, send };
  }

  const cases = Object.keys(TABLE).flatMap((name) => {
    const { method, paths } = ROUTES.find((route) => route.name === name.split(',')[0]);
    return paths.map((path) => [method, path, name, { name, method }]);
  });

  it.each(cases)('%s %s (%s)', async (method, path, _name, route) => {
    const allowed = KINDS.filter((kind) => !refusalOf(route, kind));
    let request = await prepareRequest(route, path);
    // The refusals come first, so that the success shows they were not down to the request itself.
    for (const kind of [...KINDS.filter((each) => !allowed.includes(each)), ...allowed]) {
      const { status, text, body } = await request.send(kind);
      const expected = refusalOf(route, kind) ?? { status: TABLE[route.name][1] };
      expect({ kind, status, reason: body?.reason }).toMatchObject({ kind, ...expected });
      const { pin, token } = request.card;
      expect(text.includes(pin)).toBe(route.name === 'GetTokenPin' && kind === 'own card');
      if (kind !== 'own card' || route.name === 'GetTokenPin') expect(text).not.toContain(token.token);
      if (allowed.includes(kind) && method !== 'GET') request = await prepareRequest(route, path);
    }
    // They are all enrolled now.
    if (route.name === 'ConfirmTotp') operators = await hireOperators(server);
  });
});
