import { Fleet } from '../lib/fleet.js';
import { describeLoad, overNewConnections } from '../lib/load.js';
import { times, whole } from '../lib/report.js';
import { PING } from '../lib/site.js';
import { startTang } from '../lib/tang.js';
import { inRepository } from '../lib/workshop.js';

const NODES = 10_000;
/** Tang's rate is steady, and as many as kbm gets would take minutes. */
const TANG_NODES = 1000;
const AT_ONCE = 100;

/** The server has just started, so it has seen no key and compiled no code. Nothing is retried. */
async function bootAll(fleet, width) {
  const calls = (await fleet.pinCalls(fleet.cards)).map((call) => ({ ...call, preamble: PING }));
  const server = await fleet.site.serve('https');
  const result = await overNewConnections(server, width, calls);
  await fleet.checkAudit(server);
  return result;
}

/** One request on each connection, to a server that does no work. */
async function bootAgainstNothing(shop, { site, cards }) {
  const bare = shop.start([process.execPath, inRepository('bench/lib/bare-server.js'), site.dir]);
  const server = { port: Number((await bare.waitFor(/port (\d+)\n/))[1]), isSecure: true, process: bare };
  return overNewConnections(
    server,
    AT_ONCE,
    cards.map(() => ({ request: PING, expected: 'bare' })),
  );
}

export async function storm({ shop, report, sized }) {
  const fleet = await Fleet.create(shop, sized(NODES));
  const ours = await bootAll(fleet, AT_ONCE);
  report.detail(`kbm: ${describeLoad([ours])}`);
  const tang = await startTang(shop);
  const theirs = await overNewConnections(tang, AT_ONCE, tang.calls(sized(TANG_NODES)));
  report.detail(`Tang: ${describeLoad([theirs])}`);
  report.detail(`Node's HTTPS server alone: ${describeLoad([await bootAgainstNothing(shop, fleet)])}`);
  const ratio = ours.rate / theirs.rate;
  const result = `no failure, ${whole(ours.rate)}/s, ${times(ratio)} Tang's ${whole(theirs.rate)}/s`;
  report.figure('Boot storm', result);
}
