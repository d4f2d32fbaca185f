import { describeLoad, overKeptConnections } from './load.js';
import { median } from './report.js';

const CONNECTIONS = 16;
const ROUNDS = 5;

/**
 * Gives each contender a round to warm up, and then lets them take turns, so that they meet the same machine.
 * A contender has a `name`, a `server`, and `calls()` for one round. Returns the median rate of each.
 */
export async function compareRates(report, contenders) {
  const results = contenders.map(() => []);
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [index, { server, calls }] of contenders.entries()) {
      const result = await overKeptConnections(server, CONNECTIONS, await calls());
      if (round > 0) results[index].push(result);
    }
  }
  return results.map((rounds, index) => {
    report.detail(`${contenders[index].name}: ${describeLoad(rounds)}`);
    return median(rounds.map(({ rate }) => rate));
  });
}
