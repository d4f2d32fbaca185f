import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Fleet } from '../lib/fleet.js';
import { Connection, inLanes } from '../lib/load.js';
import { percent, times, whole } from '../lib/report.js';
import { signed } from '../lib/site.js';

const SIZES = [1000, 10_000];
/** kbmd's shortest and longest. */
const POLL_SECONDS = [240, 300];
const CONNECTING_AT_ONCE = 50;
const STAGING_AT_ONCE = 100;
const SETTLING_MS = 3000;
/** Long enough to hold its share of garbage collection. */
const IDLE_MS = 60_000;
const MOST_STAGING_MS = 600_000;
const MOST_IDLE_SHARE = 0.1;
/** Of the time for each node. Linear growth gives 1, and quadratic 10. */
const MOST_GROWTH = 1.25;

/** Makes kbmd's requests over a TLS connection of its own, and has no disks to wait for. */
class Node {
  constructor(fleet, server, card) {
    Object.assign(this, { fleet, card, connection: new Connection(server) });
  }

  async #call(method, route, body = undefined) {
    return this.connection.send(await signed(this.card, method, `${this.card.path}/${route}`, body));
  }

  async fetchState(query = '') {
    const reply = await this.#call('GET', `desired-state?renew=true${query}`);
    return reply.length > 0 ? JSON.parse(reply) : undefined;
  }

  /** Resolves once the node has reported a staged token. The first poll is part-way through, as in a fleet at rest. */
  async follow({ version }) {
    for (let wait = randomInt(1, POLL_SECONDS[1]); ; wait = randomInt(...POLL_SECONDS))
      if (await this.fetchState(`&version=${version}&wait=${wait}&brief=true`)) break;
    const state = await this.fetchState();
    const [{ request, expected }] = await this.fleet.pinCalls([this.card]);
    assert.ok((await this.connection.send(request)).includes(expected), 'a node was given a wrong PIN');
    await this.#call('PUT', 'state', {
      version: state.version,
      active: state.active.uuid,
      staged: state.staged.uuid,
    });
    // It stays open until the connection is closed.
    this.fetchState(`&version=${state.version}&wait=${POLL_SECONDS[1]}&brief=true`).catch(() => undefined);
  }
}

async function stageFleet({ shop, report, sized }, size) {
  const fleet = await Fleet.create(shop, size);
  const server = await fleet.site.serve('https');
  const configuration = `/recovery_configs/${await fleet.site.addConfiguration(server)}`;
  const [nodes, following] = [[], []];
  const disconnect = () => nodes.forEach(({ connection }) => connection.close());
  shop.atClose(disconnect);
  await inLanes(CONNECTING_AT_ONCE, fleet.cards, async (card) => {
    const node = new Node(fleet, server, card);
    nodes.push(node);
    following.push(node.follow(await node.fetchState()));
    // Its failure is seen below.
    following.at(-1).catch(() => undefined);
  });
  await sleep(SETTLING_MS);
  const idleShare = await server.process.shareOfCore(sized(IDLE_MS));

  const started = performance.now();
  const deadline = setTimeout(disconnect, MOST_STAGING_MS).unref();
  await fleet.site.asOperator(server, 'PUT', configuration, {
    action: 'stage',
    concurrency: STAGING_AT_ONCE,
  });
  await Promise.all(following);
  const seconds = (performance.now() - started) / 1000;
  clearTimeout(deadline);

  const { state, staged_tokens } = await fleet.site.asOperator(server, 'GET', configuration);
  assert.deepEqual({ state, staged_tokens }, { state: 'staged', staged_tokens: size });
  const peak = whole(server.process.megabytes('VmHWM'));
  report.detail(
    `${whole(size)} nodes: staged in ${seconds.toFixed(1)} s, ${percent(idleShare)} of a core when idle, peak ${peak} MB`,
  );
  await fleet.checkAudit(server);
  return { size, seconds, idleShare };
}

export async function staging(bench) {
  const results = [];
  for (const size of SIZES) results.push(await stageFleet(bench, bench.sized(size)));
  const [small, { size, seconds, idleShare }] = results;
  const growth = seconds / size / (small.seconds / small.size);
  const result = `${seconds.toFixed(1)} s, for each node ${times(growth)} the time with ${whole(small.size)}`;
  bench.report.verdict(
    `Staging ${whole(size)} nodes`,
    result,
    `linear (${MOST_GROWTH}x)`,
    growth <= MOST_GROWTH,
  );
  const [idle, target] = [`${percent(idleShare)} of a core`, `under ${MOST_IDLE_SHARE * 100}%`];
  bench.report.verdict(`${whole(size)} idle nodes`, idle, target, idleShare < MOST_IDLE_SHARE);
}
