// An operator and nodes without disks, speaking HTTP to a test server.
import { randomBytes } from 'node:crypto';
import https from 'node:https';
import { createInterface } from 'node:readline';
import { signRequest } from '../../src/protocol/signature.js';
import { softwareCard, templateText, tokenSigner } from './api.js';
import { startTestServer } from './server.js';

/** The default time after which a node counts as silent. */
export const TIMEOUT_MS = 300_000;

/** Adds to a card from `server.register` what kbmd does. */
export function pollingNode(server, card) {
  const as = card.signer;
  const ask = (query = '', options = {}) =>
    server.request('GET', `${card.path}/desired-state?${query}`, { as, ...options });
  const desired = (query = '') => server.ok('GET', `${card.path}/desired-state?${query}`, { as });
  const send = (body) => server.request('PUT', `${card.path}/state`, { as, body });
  const report = ({ version, active, staged }) =>
    server.ok('PUT', `${card.path}/state`, {
      as,
      body: { version, active: active.uuid, staged: staged?.uuid },
    });
  return {
    ...card,
    ask,
    desired,
    send,
    report,
    fail: ({ version }, error = 'the disk is full') => send({ version, error }),
    poll: ({ version }) => desired(`version=${version}&wait=120`),
    async sync(query = '') {
      const state = await desired(query);
      await report(state);
      return state;
    },
    /** The state of each of its tokens, by UUID. */
    async tokens() {
      const tokens = await server.ok('GET', `${card.path}/recovery-tokens`, { as: server.operator });
      const stateOf = (token) => ['expired', 'activated', 'staged'].find((time) => token[time]) ?? 'pending';
      return Object.fromEntries(tokens.map((token) => [token.uuid, stateOf(token)]));
    },
    async replace(token) {
      const next = softwareCard({ cn_uuid: card.cn_uuid });
      const options = { as: tokenSigner(token), body: next.body };
      const reply = await server.ok('POST', `${card.path}/replace`, options);
      return pollingNode(server, { ...next, token: reply.recovery_tokens[0] });
    },
  };
}

/** What an operator does with configurations. `act` returns the reply, whatever its status. */
export function operatorOf(server) {
  const show = (uuid) => server.ok('GET', `/recovery_configs/${uuid}`);
  const watchPath = (uuid, query) => `/recovery_configs/${uuid}?action=watch&${query}`;
  return {
    show,
    stateOf: async (uuid) => (await show(uuid)).state,
    progress: async (uuid) => (await show(uuid)).transition,
    act: (action, uuid, body = {}) =>
      server.asOperator('PUT', `/recovery_configs/${uuid}`, { action, ...body }),
    begin: (action, uuid, body = {}) =>
      server.ok('PUT', `/recovery_configs/${uuid}`, { as: server.operator, body: { action, ...body } }),
    add: async (seed, body = {}) => {
      const options = { as: server.operator, body: { template: templateText(seed), ...body } };
      return (await server.ok('POST', '/recovery_configs', options)).uuid;
    },
    /** Resolves at the first event. `events` fills until `closed` resolves with it. */
    async watch(uuid, query = '', as = server.operator) {
      const target = watchPath(uuid, query);
      const headers = as
        ? await signRequest(as, { method: 'GET', target, now: server.clock.now(), random: randomBytes })
        : {};
      return new Promise((resolve, reject) => {
        const request = https.get(`${server.url}${target}`, { ca: server.ca, headers }, (response) => {
          const events = [];
          const closed = new Promise((done) => response.on('close', () => done(events)));
          createInterface({ input: response })
            .on('error', () => {})
            .on('line', (line) => {
              events.push(JSON.parse(line));
              resolve({ status: response.statusCode, events, closed });
            });
        });
        request.on('error', reject);
      });
    },
  };
}

/** A server with `first` active on `size` nodes, and `second` just added. */
export async function startFleet(size, options = {}) {
  const server = await startTestServer(options);
  const operator = operatorOf(server);
  const [first, second] = [await operator.add(1), await operator.add(2)];
  const enrol = async () => pollingNode(server, await server.register());
  const nodes = await Promise.all(Array.from({ length: size }, enrol));
  return {
    ...operator,
    server,
    first,
    second,
    nodes,
    enrol,
    /** Runs a transition to its end. */
    async complete(action, uuid, body = {}) {
      await operator.begin(action, uuid, body);
      for (const node of nodes) await node.sync();
    },
    async timePasses(milliseconds = TIMEOUT_MS + 1000) {
      server.clock.advance(milliseconds);
      await server.runJobs('drive-transitions');
    },
  };
}
