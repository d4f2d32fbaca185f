// Rotations, renewals, backups and restores in random orders, with nodes that are often off or cut half way.
import { expect, it } from 'vitest';
import { hasCode } from '../../src/common/errors.js';
import { intercept } from '../support/node.js';
import { seededRandom } from '../support/random.js';
import { DAY, HOLDERS, openAsHolders, startSite, WAYS_BACK, withoutClaims } from '../support/restore.js';

const SEED = process.env.KBM_TEST_SEED ?? '1';
const LIVES = Number(process.env.KBM_TEST_LIVES ?? 4);
const STEPS = 45;
const NAMES = Object.keys(HOLDERS);

/** Checks one volume. Each key and each set of holders that it has left is remembered. */
function watch(volume) {
  const [keys, holders] = [[], []];
  return async (ordered) => {
    const { key, name } = await openAsHolders((await volume.inspect()).active);
    const hex = key.toString('hex');
    expect(await volume.accepts(key), 'the active ebox opens the volume').toBe(true);
    if (keys.at(-1) !== hex) expect(keys, 'keys that it has left').not.toContain(hex);
    if (holders.at(-1) !== name && holders.includes(name))
      expect([...ordered], 'holders that were ordered').toContain(name);
    keys.push(hex);
    holders.push(name);
  };
}

async function live(seed, story) {
  const random = seededRandom(`${SEED} ${seed}`);
  const pick = (items) => items[random(4).readUInt32BE() % items.length];
  const site = await startSite({ size: 2, volumes: 2 });
  const { server, operator, nodes } = site;
  // Only `kbmapi restore` protects a node that makes no claim.
  const ways = seed % 2 ? ['kbmapi restore'] : Object.keys(WAYS_BACK);
  if (seed % 2) nodes[1].client = withoutClaims(nodes[1].client);
  const checks = nodes.map(({ volumes }) => volumes.map(watch));
  const backups = [];
  /** For each node, the holders that were activated since the database last went back. */
  let ordered = nodes.map(() => new Set());

  async function order(action, name, body = {}) {
    const uuid = await site.add(name);
    if (action === 'stage') await operator.act('reactivate', uuid);
    const { status } = await operator.act(action, uuid, body);
    story.push(`${action} ${name} ${JSON.stringify(body)}: ${status}`);
    if (status >= 300 || !action.endsWith('activate')) return;
    const { goal_active } = await server.services.store.reader
      .selectFrom('transitions')
      .select('goal_active')
      .orderBy('ordinal', 'desc')
      .executeTakeFirst();
    for (const each of NAMES)
      if ((await site.add(each)) === goal_active) for (const set of ordered) set.add(each);
  }

  async function comeBack(index, mayFail = true) {
    const node = nodes[index];
    // Longer than a node that has failed must leave a free place to others.
    server.clock.advance(6000);
    const fails = mayFail && pick([true, false, false, false]);
    const broken = intercept(node.volumes[1], pick(['stage', 'activate']), () =>
      Promise.reject(new Error('cut')),
    );
    const outcome = await node.sync(fails ? [node.volumes[0], broken] : node.volumes).then(
      ({ target }) => target.hold?.keep ?? 'follows',
      (error) => (hasCode(error, 'NodeAhead') ? 'refused' : Promise.reject(error)),
    );
    story.push(`node ${index}${fails ? ', cut' : ''}: ${outcome}, at ${await node.holders()}`);
    for (const check of checks[index]) await check(ordered[index]);
  }

  async function inState(...states) {
    for (const name of NAMES) if (states.includes((await site.show(name)).state)) return name;
  }

  async function backUp() {
    const way = pick(ways);
    // A snapshot also keeps the orders that were given to a node after it was found to be in doubt.
    const doubted = way === 'a snapshot' ? (await site.listed()).map(({ pivtoken }) => pivtoken) : [];
    const standing = nodes.map(({ guid }, index) => (doubted.includes(guid) ? [...ordered[index]] : []));
    story.push(`backup ${backups.length}, for ${way}`);
    backups.push({ number: backups.length, standing, goBack: await WAYS_BACK[way](server) });
  }

  async function restore() {
    const { number, standing, goBack } = pick(backups);
    story.push(`back to ${number}`);
    await goBack();
    ordered = standing.map((names) => new Set(names));
  }

  async function rotate() {
    const staged = await inState('staged', 'staging');
    await order(staged ? 'activate' : 'stage', staged ?? pick(NAMES), { force: true });
  }

  async function undo() {
    const [action, ...states] = pick([
      ['deactivate', 'active'],
      ['unstage', 'staged'],
      ['cancel', 'staging', 'activating', 'deactivating', 'unstaging'],
    ]);
    await order(action, (await inState(...states)) ?? 'A');
  }

  function renew() {
    story.push('two days pass');
    server.clock.advance(2 * DAY);
  }

  const one = () => comeBack(pick([0, 1]));
  const both = () => comeBack(0).then(() => comeBack(1));
  await backUp();
  for (let step = 0; step < STEPS; step++)
    await pick([one, one, both, both, both, both, rotate, rotate, rotate, undo, renew, backUp, restore])();

  // Once the nodes have been heard, one activation brings them all in line. One may first finish an earlier transition.
  await both();
  for (const name of NAMES) await order('cancel', name);
  for (const action of ['stage', 'activate']) await order(action, 'D', { force: true });
  for (const index of [0, 1, 0, 1]) await comeBack(index, false);
  for (const node of nodes) for (const holders of await node.holders()) expect(holders).toMatch(/^D/);
  expect(await site.listed()).toEqual([]);
}

it.each([...Array(LIVES).keys()])('no volume returns to a key or to holders that it has left: %i', (seed) => {
  const story = [];
  return live(seed, story).catch((cause) => {
    throw new Error(`${cause.message}, after:\n${story.join('\n')}`, { cause });
  });
});
