import { Fleet } from '../lib/fleet.js';
import { times, whole } from '../lib/report.js';
import { compareRates } from '../lib/rounds.js';
import { startPostgres } from '../lib/site.js';
import { startTang } from '../lib/tang.js';

const CARDS = 1000;
/** The first round warms up, and V8 is still compiling well after 5,000 requests. */
const PINS_PER_ROUND = 8000;
const RECOVERIES_PER_ROUND = 1500;

async function pinRate({ shop, report, sized }, { engine, database, target }) {
  const fleet = await Fleet.create(shop, sized(CARDS), database);
  const [server, tang] = [await fleet.site.serve('http'), await startTang(shop)];
  const [ours, theirs] = await compareRates(report, [
    { name: 'kbm', server, calls: () => fleet.randomPinCalls(sized(PINS_PER_ROUND)) },
    { name: 'Tang', server: tang, calls: () => tang.calls(sized(RECOVERIES_PER_ROUND)) },
  ]);
  await fleet.checkAudit(server);
  const result = `${whole(ours)}/s, ${times(ours / theirs)} Tang's ${whole(theirs)}/s`;
  report.verdict(`PIN releases, ${engine}`, result, `${target}x or more`, ours >= target * theirs);
}

export const pinsOnSqlite = (bench) => pinRate(bench, { engine: 'SQLite', target: 2 });

export const pinsOnPostgres = (bench) =>
  pinRate(bench, { engine: 'PostgreSQL', database: startPostgres(bench.shop), target: 1 });
