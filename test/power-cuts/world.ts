// One node with two volumes, its server and its holders. All that outlasts a power cut can be saved and put back.
import { KbmapiClient } from '../../src/client/client.js';
import { createTestCa } from '../../src/vcard/attestation.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { makeHolders, testNode } from '../support/node.js';
import { seededRandom } from '../support/random.js';
import { cuttingRunner } from '../support/volume-cuts.js';
import { zfsStandIn } from '../support/zfs-stand-in.js';
import { luksImages } from './images.js';
import { powerSupply } from './power.js';
import { startSite } from './site.js';

export const SEED = process.env.KBM_TEST_SEED ?? '20261220';
export const FIRMWARES = { 'with metadata': '5.7.4', 'without metadata': '4.3.7' };
export const HOLDERS = ['first', 'second', 'third'].map((name) => makeHolders(name));

const withoutVolatile = (name, value) => (name === 'loaded' || name === 'mounted' ? undefined : value);

/** Equal for two saved states exactly when card, volumes and server hold the same. */
export const fingerprint = ({ card, images, zfs, tables }) =>
  [card, ...images.map(({ digest }) => digest), zfs, tables].join('\n');

export async function createWorld() {
  const site = await startSite();
  const images = luksImages(2);
  const ca = await createTestCa(seededRandom('CA'));
  const node = await testNode(site, { cards: [] });
  const configurations = [await site.addConfiguration(HOLDERS[0].text)];
  for (const { text } of HOLDERS.slice(1)) {
    const body = { template: text, force: true };
    configurations.push(await site.ok('POST', '/recovery_configs', { as: site.operator, body }));
  }
  const reached = new Map();
  let stream;
  const random = (length) => stream(length);

  const imagesInUse = () => images.paths.filter((path) => world.volumeNames.includes(`luks:${path}`));

  function cardsOn(power) {
    const connect = async () => {
      power.requireOn();
      const { transmit, close } = world.card.connect();
      const nameOf = (command) => `APDU ${command.toString('hex', 0, 4)}`;
      return { close, transmit: (command) => power.step('APDU', nameOf(command), () => transmit(command)) };
    };
    return { readers: async () => [{ name: world.card.readerName, connect }] };
  }

  function runnerOn(power) {
    return (command) => {
      const what = `${command.program} ${command.args.slice(0, 2).join(' ').slice(0, 36)}`;
      const cutter = { happened: power.cut, write: (perform) => power.step('write', what, perform) };
      return cuttingRunner(world.zfs.run, cutter)(command);
    };
  }

  const world = {
    site,
    images,
    node,
    configurations: configurations.map(({ uuid }) => uuid),
    card: null,
    zfs: zfsStandIn(undefined, images.run),
    /** Such as `zfs:tank/0`. */
    volumeNames: [],

    /** Takes away whatever card there was, for good. */
    async plugInNewCard(firmware = world.card.toJSON().firmware) {
      world.card = await VirtualCard.create({ firmware, ca, random });
    },

    /** A node with a factory card, and volumes of these kinds with nothing on them. */
    async begin(firmware, kinds, seed = '') {
      stream = seededRandom(`${SEED} ${seed}`);
      images.forgetAnswers();
      await world.plugInNewCard(firmware);
      world.volumeNames = kinds.map((kind, n) =>
        kind === 'luks' ? `luks:${images.paths[n]}` : `zfs:tank/${n}`,
      );
      world.restore({ ...empty, card: JSON.stringify(world.card), images: [blank, blank] });
      world.zfs.zpool('create tank /dev/sdb');
    },

    /** Goes where `build` leads from a new node, which is built once for each `goal`, card and kind of volume. */
    async reach(goal, build) {
      const built = reached.get(goal) ?? reached.set(goal, new Map()).get(goal);
      const setting = [world.card.toJSON().firmware, ...world.volumeNames].join();
      if (!built.has(setting)) built.set(setting, await build().then(world.save));
      world.restore(built.get(setting));
      // The same whether it was built or found, and unlike any stream that went into it.
      stream = seededRandom(
        `${SEED} ${world.card.serial} ${JSON.parse(built.get(setting).tables).flat().length}`,
      );
    },

    save: () => ({
      card: JSON.stringify(world.card),
      images: imagesInUse().map(images.read),
      zfs: JSON.stringify(world.zfs.state, withoutVolatile),
      tables: site.tables.save(),
      time: site.clock.time,
      uuid: node.uuid,
    }),

    restore(saved) {
      world.card = VirtualCard.fromJSON(JSON.parse(saved.card), { random });
      for (const [index, path] of imagesInUse().entries()) images.write(path, saved.images[index]);
      world.zfs = zfsStandIn(JSON.parse(saved.zfs), images.run);
      site.tables.restore(saved.tables);
      [site.clock.time, node.uuid] = [saved.time, saved.uuid];
    },

    /** What a new process has after a boot: no connection, no PIN and no key loaded. */
    boot(power = powerSupply()) {
      world.zfs.reboot();
      node.messages.length = 0;
      const client = new KbmapiClient({
        urls: [site.urlFor(power)],
        clock: site.clock,
        retries: 0,
        requestTimeout: 120_000,
        connectTimeout: 120_000,
      });
      const run = runnerOn(power);
      return {
        context: node.context({ cards: cardsOn(power), api: async () => client, clock: site.clock, random }),
        volumes: world.volumeNames.map((name) => resolveVolume(name, run)),
        run,
      };
    },

    async passTime(milliseconds) {
      await site.trustClock();
      site.clock.time += milliseconds;
      await site.runJobs('drive-transitions', 'prune-tokens', 'prune-history');
    },

    /** An operator's action on the configuration of `HOLDERS[index]`. */
    order: (action, index, more = {}) =>
      site.asOperator('PUT', `/recovery_configs/${world.configurations[index]}`, { action, ...more }),

    /** The node's card as the server lists it, with its tokens. */
    record: async () => (await site.ok('GET', `/pivtokens?cn_uuid=${node.uuid}`))[0],
  };
  const [empty, blank] = [world.save(), images.read(images.paths[0])];
  return world;
}
