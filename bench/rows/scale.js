import assert from 'node:assert/strict';
import { Fleet } from '../lib/fleet.js';
import { Connection, encodeRequest } from '../lib/load.js';
import { median, times, whole } from '../lib/report.js';
import { compareRates } from '../lib/rounds.js';

const SIZES = [10_000, 100_000];
const PINS_PER_ROUND = 6000;
const PAGES = 150;
const PAGE_SIZE = 1000;
const LEAST_RATE = 0.8;
const MOST_MEGABYTES = 250;
/** Two timings of one thing differ by about this. */
const PAGE_NOISE = 1.1;

/** The pages begin all over the list. */
async function timePage({ server, guids }, number, size) {
  const start = Math.floor(((guids.length - size - 1) * number) / PAGES);
  const connection = new Connection(server);
  const started = performance.now();
  const body = await connection.send(encodeRequest('GET', `/pivtokens?limit=${size}&cursor=${guids[start]}`));
  const elapsed = performance.now() - started;
  connection.close();
  const listed = JSON.parse(body).map(({ guid }) => guid);
  assert.deepEqual(listed, guids.slice(start + 1, start + 1 + size));
  return elapsed;
}

async function comparePages(contenders, size) {
  const timings = contenders.map(() => []);
  for (let number = 0; number < PAGES; number++)
    for (const [index, each] of contenders.entries()) timings[index].push(await timePage(each, number, size));
  return timings.map(median);
}

export async function scale({ shop, report, sized }) {
  const contenders = [];
  for (const size of SIZES.map(sized)) {
    const fleet = await Fleet.create(shop, size);
    contenders.push({
      name: `${whole(size)} cards`,
      fleet,
      guids: fleet.cards.map(({ guid }) => guid).sort(),
      server: await fleet.site.serve('http'),
      calls: () => fleet.randomPinCalls(sized(PINS_PER_ROUND)),
    });
  }
  const [smallRate, largeRate] = await compareRates(report, contenders);
  const [smallPage, largePage] = await comparePages(contenders, sized(PAGE_SIZE));
  const [smallPeak, largePeak] = contenders.map(({ server }) => server.process.megabytes('VmHWM'));
  for (const { fleet, server } of contenders) await fleet.checkAudit(server);

  const [{ name: small }, { name: large }] = contenders;
  const judge = (what, unit, [before, after], target, isMet) => {
    const result = `${whole(after)}${unit}, ${times(after / before)} the ${whole(before)}${unit} of ${small}`;
    report.verdict(`${large}: ${what}`, result, target, isMet);
  };
  judge(
    'PIN releases',
    '/s',
    [smallRate, largeRate],
    `${LEAST_RATE}x or more`,
    largeRate >= LEAST_RATE * smallRate,
  );
  judge(
    'peak memory',
    ' MB',
    [smallPeak, largePeak],
    `under ${MOST_MEGABYTES} MB`,
    largePeak < MOST_MEGABYTES,
  );
  judge(
    'a list page',
    ' ms',
    [smallPage, largePage],
    `no slower (${PAGE_NOISE}x)`,
    largePage <= PAGE_NOISE * smallPage,
  );
}
