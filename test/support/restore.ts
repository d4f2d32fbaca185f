// A server whose database can go back, and nodes with real agents whose keys can be tried.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { sync } from '../../src/agent/rotation/sync.js';
import { backUp } from '../../src/server/admin/backup.js';
import { restore } from '../../src/server/admin/restore.js';
import { readSettings } from '../../src/server/settings.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { intercept, makeHolders, testNode } from './node.js';
import { operatorOf } from './rotation.js';
import { scratchFolder } from './scratch.js';
import { startTestServer } from './server.js';
import { zfsStandIn } from './zfs-stand-in.js';

export const DAY = 86_400_000;
export const HOLDERS = Object.fromEntries(['A', 'B', 'C', 'D'].map((name) => [name, makeHolders(name)]));

/** Each saves the database, and returns the function that puts it back. */
export const WAYS_BACK = {
  async 'kbmapi restore'({ dir, clock }) {
    const admin = { clock, random: randomBytes, settings: await readSettings(dir) };
    const path = join(scratchFolder(), 'backup');
    await backUp(admin, path);
    return () => restore(admin, { path, confirmOverwrite: async () => {} });
  },

  /** As a snapshot of the machine would: nothing tells the server. */
  async 'a snapshot'({ dir }) {
    const [live, path] = [join(dir, 'kbmapi.db'), join(scratchFolder(), 'snapshot')];
    const copy = async (from, to) => {
      const db = new Sqlite(from);
      await db.backup(to).finally(() => db.close());
    };
    await copy(live, path);
    return () => copy(path, live);
  },
};

const opened = new Map();

/** The name of the holders that an ebox is sealed to, with what they get from it. */
export async function openAsHolders(ebox) {
  const id = ebox.toString('base64');
  for (const [name, holders] of Object.entries(HOLDERS)) {
    const secrets = opened.has(id) ? undefined : await holders.open(ebox);
    if (secrets) opened.set(id, { ...secrets, name });
  }
  return opened.get(id);
}

/** Such as `A`, or `A+B` if B is staged. */
export async function holdersOn(volume) {
  const { active, staged } = await volume.inspect();
  const eboxes = await Promise.all([active, staged].filter(Boolean).map(openAsHolders));
  return eboxes.map(({ name }) => name).join('+');
}

/** The client of a node whose release says nothing of its volumes. */
export const withoutClaims = (client) =>
  intercept(client, 'getDesiredState', (real, guid, query, options) =>
    real(guid, { ...query, sealed: undefined }, options),
  );

async function enrolNode(server, volumeCount) {
  const [node, zfs] = [await testNode(server), zfsStandIn()];
  zfs.zpool('create tank /dev/sdb');
  const dataset = (name) => resolveVolume(`zfs:tank/${name}`, zfs.run);
  const volumes = Array.from({ length: volumeCount }, (_, index) => dataset(index));
  return Object.assign(node, {
    zfs,
    dataset,
    volumes,
    guid: await node.enroll(volumes),
    sync: (some = volumes) => sync(node.context(), some),
    holders: () => Promise.all(volumes.map(holdersOn)),
    eboxes: () => Promise.all(volumes.map((volume) => volume.inspect())),
  });
}

/** `size` nodes on the holders A. Orders name holders by their letter, and add them if need be. */
export async function startSite({ size = 1, volumes = 1, ...options } = {}) {
  const server = await startTestServer(options);
  const operator = operatorOf(server);
  const add = async (name) => {
    const body = { template: HOLDERS[name].text, force: true };
    return (await server.ok('POST', '/recovery_configs', { as: server.operator, body })).uuid;
  };
  await add('A');
  const nodes = [];
  while (nodes.length < size) nodes.push(await enrolNode(server, volumes));
  const site = {
    server,
    operator,
    nodes,
    node: nodes[0],
    add,
    order: async (action, name, body = {}) => operator.begin(action, await add(name), body),
    show: async (name) => operator.show(await add(name)),
    listed: () => server.ok('GET', '/nodes-ahead', { as: server.operator }),
    async syncAll() {
      for (const node of nodes) await node.sync();
    },
    async complete(action, name, body = {}) {
      await site.order(action, name, body);
      await site.syncAll();
    },
    async rotate(name) {
      await site.complete('stage', name);
      await site.complete('activate', name);
    },
    async renew() {
      server.clock.advance(2 * DAY);
      await site.syncAll();
    },
  };
  return site;
}
