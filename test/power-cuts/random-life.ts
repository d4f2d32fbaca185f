// A node's whole life, with one real cut after another and the world moving on between them.
import { randomUUID } from 'node:crypto';
import { seededRandom } from '../support/random.js';
import { expectNothingLost, expectRerunToFinish, volumesToKeep } from './checks.js';
import { DAY, OPERATIONS, SILENCE } from './operations.js';
import { runUntilCut } from './sweep.js';
import { FIRMWARES, SEED } from './world.js';

const ROUNDS = 9;
const ORDERS = { stage: 'unstage', activate: 'deactivate' };

export function dice(seed) {
  const random = seededRandom(`${SEED} ${seed}`);
  const below = (limit) => random(4).readUInt32BE() % limit;
  return { below, pick: (items) => items[below(items.length)] };
}

/** Most points are reads of the card, so the kind of point is drawn first. */
function randomCut({ below, pick }, apdus) {
  const [kind, limit] = pick([
    ['APDU', apdus],
    ['request', 10],
    ['write', 8],
    ['write', 24],
  ]);
  let left = below(limit);
  return (point) => point.kind === kind && left-- === 0;
}

/** The holders that the server wants on the node, as places in HOLDERS. */
async function wantedHolders({ site, configurations }) {
  const card = await site.services.store.reader.selectFrom('cards').selectAll().executeTakeFirstOrThrow();
  return [card.desired_active, card.desired_staged]
    .filter(Boolean)
    .map((uuid) => configurations.indexOf(uuid));
}

/** Takes the rotation a step on, or thinks better of the last. The server may refuse. */
async function operatorActs(world, { below, pick }, last) {
  const [active, staged] = await wantedHolders(world);
  const next = staged === undefined ? ['stage', (active + 1 + below(2)) % 3] : ['activate', staged];
  const [action, index] = ORDERS[last?.action] && below(5) < 2 ? [ORDERS[last.action], last.index] : next;
  if (last) await world.order('cancel', last.index);
  if (action === 'stage') await world.order('reactivate', index);
  const { status } = await world.order(action, index, { force: pick([true, true, false]) });
  return { action, index, status };
}

/** Returns its story, one line an event. A failure comes with the story so far. */
export async function liveRandomLife(world, seed) {
  const roll = dice(seed);
  const story = [];
  const enrolment = OPERATIONS[roll.pick(['enroll with a key', 'enroll with a key', 'enroll --format'])];
  const { hasPassphrase } = enrolment;

  /** Whether the command got to its end. */
  async function attempt(name, base, apdus = 60) {
    const operation = { ...base, hasPassphrase };
    const kept = await volumesToKeep(world, operation);
    story.push(name);
    const cut = await runUntilCut(world, operation, randomCut(roll, apdus));
    story.push(cut ? `cut at ${cut.name}` : 'not cut');
    await expectNothingLost(world, operation, kept);
    return !cut;
  }

  async function persist(name, operation, apdus = undefined) {
    for (let tries = 0; tries < 3 && !(await attempt(name, operation, apdus)); tries++) await maybeWait();
  }

  async function maybeWait() {
    const time = roll.pick([0, 0, 0, SILENCE, 2 * DAY, 20 * DAY]);
    if (time > 0) story.push(`${time / 60_000} minutes pass`);
    await world.passTime(time);
  }

  /** A node finishes the work of an earlier transition before the server tells it of the next. */
  async function finish(operation) {
    for (const { run } of [operation, OPERATIONS.stage]) await run(world, world.boot());
    const holders = await wantedHolders(world);
    await expectRerunToFinish(world, { run: OPERATIONS.stage.run, hasPassphrase, holders });
  }

  async function live() {
    await world.begin(
      roll.pick(Object.values(FIRMWARES)),
      roll.pick([
        ['luks', 'zfs'],
        ['zfs', 'luks'],
      ]),
      seed,
    );
    await enrolment.prepare?.(world);
    await persist('enroll', enrolment, 400);
    await expectRerunToFinish(world, enrolment);
    const lossRound = roll.below(ROUNDS);
    for (let round = 0, order; round < ROUNDS; round++) {
      if (roll.below(4) > 0) story.push(JSON.stringify((order = await operatorActs(world, roll, order))));
      await attempt('sync', OPERATIONS.stage);
      await maybeWait();
      if (round !== lossRound) continue;
      await world.plugInNewCard();
      await persist('recover', OPERATIONS.replace, 400);
      await finish(OPERATIONS.replace);
    }
    await finish(OPERATIONS.stage);
    world.node.uuid = randomUUID();
    await persist('move', OPERATIONS.move, 12);
    await finish(OPERATIONS.move);
    await attempt('sync', OPERATIONS.stage);
    await persist('decommission', OPERATIONS.decommission, 30);
    await expectRerunToFinish(world, { ...OPERATIONS.decommission, hasPassphrase });
  }

  await live().catch((cause) => {
    throw new Error(`${cause.message}, after:\n${story.join('\n')}`, { cause });
  });
  return story;
}
