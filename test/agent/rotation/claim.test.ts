import { describe, expect, it, onTestFinished } from 'vitest';
import { runDaemon } from '../../../src/agent/daemon.js';
import { activateRecovery, addRecovery } from '../../../src/agent/rotation/manual-rotation.js';
import { nodeStatus } from '../../../src/agent/status.js';
import { encodeEbox, parseEbox, sealEbox, templateOf } from '../../../src/ebox/ebox.js';
import { intercept, newCard } from '../../support/node.js';
import { until } from '../../support/processes.js';
import { DAY, HOLDERS, holdersOn, startSite, WAYS_BACK, withoutClaims } from '../../support/restore.js';

const ALL_KEYS = Object.values(HOLDERS).flatMap(({ keys }) => keys);
const VERIFY = 0x20;

/** Steps such as `stage B` or `renew`, which the node follows. With `order` before it, the node is off. */
async function live(site, story) {
  for (const step of story.split(', ').filter(Boolean)) {
    const [verb, ...words] = step.split(' ');
    if (verb === 'order') await site.order(...words);
    else if (verb === 'sync') await site.syncAll();
    else if (verb in site) await site[verb](...words);
    else await site.complete(verb, ...words);
  }
}

async function goneBack(way, before, since, options = {}) {
  const site = await startSite(options);
  await live(site, before);
  const keys = [await site.node.keyOf(site.node.volumes[0])];
  const goBack = await WAYS_BACK[way](site.server);
  for (const step of since.split(', ')) {
    await live(site, step);
    keys.push(await site.node.keyOf(site.node.volumes[0]));
  }
  await goBack();
  const expectNewKey = async () =>
    expect(keys).not.toContainEqual(await site.node.keyOf(site.node.volumes[0]));
  return { ...site, expectNewKey };
}

async function expectToStay({ node, listed }) {
  const before = await node.eboxes();
  for (let round = 0; round < 2; round++) expect((await node.sync()).target.hold?.keep).toBe('all');
  expect(await node.eboxes()).toEqual(before);
  expect(await listed()).toMatchObject([{ pivtoken: node.guid, state: 'ahead' }]);
}

async function replaceCard({ node }) {
  node.cards = [await newCard()];
  return node.recover(node.volumes, ALL_KEYS);
}

describe.each(Object.keys(WAYS_BACK))('after %s', (way) => {
  it.each([
    ['', 'rotate B', 'B'],
    ['add B', 'rotate B, rotate C', 'C'],
    ['stage B', 'activate B', 'B'],
    ['stage B, order activate B', 'sync, deactivate B', 'A+B'],
    ['stage B, order activate B', 'sync, rotate C', 'C'],
    ['rotate B', 'deactivate B, unstage B', 'A'],
    ['', 'stage B', 'A+B'],
    ['stage B', 'unstage B', 'A'],
  ])('from "%s", a node that went on to "%s" stays at %s until an order', async (before, since, holders) => {
    const site = await goneBack(way, before, since);
    await expectToStay(site);
    expect(await site.node.holders()).toEqual([holders]);
    await site.order('stage', 'D', { force: true });
    await site.complete('activate', 'D', { force: true });
    expect([await site.node.holders(), await site.listed()]).toEqual([['D'], []]);
  });

  it.each([
    ['', 'renew, renew', 'A'],
    ['', 'rotate B, deactivate B, unstage B', 'A'],
    ['stage B', 'activate B, deactivate B', 'A+B'],
    ['stage B, order activate B', 'sync, renew', 'B'],
  ])(
    'from "%s", a node that went on to "%s" gets a new key for %s unasked',
    async (before, since, holders) => {
      const site = await goneBack(way, before, since);
      await site.node.sync();
      expect([await site.node.holders(), await site.listed()]).toEqual([[holders], []]);
      await site.expectNewKey();
      expect((await replaceCard(site)).card).toBeDefined();
    },
  );

  it('a node that has not moved needs no PIN and no operator, and finishes its transition', async () => {
    const { node, listed } = await goneBack(way, 'stage B, order activate B', '');
    await node.sync();
    node.apdus.length = 0;
    expect((await node.sync()).changed).toEqual([]);
    expect(node.apdus.filter((apdu) => apdu[1] === VERIFY)).toEqual([]);
    expect([await node.holders(), await listed()]).toEqual([['B'], []]);
  });

  it('a node goes back when that is ordered, but not to its old key', async () => {
    const site = await goneBack(way, 'rotate B', 'rotate C');
    await expectToStay(site);
    await site.complete('deactivate', 'B');
    expect(await site.node.holders()).toEqual(['A+B']);
    await site.complete('activate', 'B');
    expect(await site.node.holders()).toEqual(['B']);
    await site.expectNewKey();
  });

  it('a node that was cut in an activation does not return, even if no ebox shows it', async () => {
    const { server, node, order, complete, listed } = await startSite({ volumes: 2 });
    const [first, second] = node.volumes;
    await complete('stage', 'B');
    const retired = await node.keyOf(first);
    const goBack = await WAYS_BACK[way](server);
    await order('activate', 'B');
    const cut = intercept(first, 'activate', async (_real, _key, newKey) => {
      node.zfs.zfs('change-key -o keyformat=raw tank/0', newKey);
      throw new Error('power cut');
    });
    await node.sync([cut]);
    await goBack();
    await complete('unstage', 'B');
    expect([await holdersOn(first), await first.accepts(retired)]).toEqual(['B', false]);
    expect(await listed()).toMatchObject([{ state: 'ahead' }]);
    await order('stage', 'B', { force: true });
    await complete('activate', 'B', { force: true });
    expect([await node.holders(), await listed()]).toEqual([['B', 'B'], []]);
    expect(await second.accepts(retired)).toBe(false);
  });

  it('a further disk is refused while the node is ahead', async () => {
    const { node, rotate } = await goneBack(way, '', 'rotate B');
    const disk = node.dataset('new');
    const enrol = (others) => node.enroll([disk], { others });
    await expect(enrol(node.volumes)).rejects.toMatchObject({ code: 'NodeAhead' });
    await expect(enrol([])).rejects.toMatchObject({ code: 'NodeAhead' });
    expect((await disk.inspect()).contents).toBe('blank');
    await rotate('B');
    await enrol(node.volumes);
    expect(await holdersOn(disk)).toBe('B');
  });

  it.each([
    ['', 'rotate B'],
    ['stage B', 'activate B'],
  ])('from "%s", a card that died after "%s" is replaced once B is active', async (before, since) => {
    const site = await goneBack(way, before, since);
    const { server, node, order } = site;
    const recoverAgain = () => node.recover(node.volumes, ALL_KEYS);
    const sealed = await node.eboxes();
    expect(await replaceCard(site)).toMatchObject({ recovered: node.volumes, failures: [] });
    await server.asOperator('DELETE', `/pivtokens/${node.guid}`);
    expect((await recoverAgain()).postponed).toMatchObject({ code: 'NodeAhead' });
    expect(await node.eboxes()).toEqual(sealed);
    await order('stage', 'B', { force: true });
    await order('activate', 'B', { force: true });
    expect((await recoverAgain()).card).toBeDefined();
    expect([await node.holders(), await site.listed()]).toEqual([['B'], []]);
    await site.expectNewKey();
  });
});

describe('a node that is ahead', () => {
  it('keeps a token that can replace its card while the rotation is repeated', async () => {
    const site = await goneBack('kbmapi restore', 'stage B', 'activate B');
    await site.complete('stage', 'B');
    await site.order('activate', 'B');
    expect((await replaceCard(site)).card).toBeDefined();
    expect(await site.node.holders()).toEqual(['B']);
  });

  it('gets no key that it has left from a rotation by hand, and is not taken back afterwards', async () => {
    const site = await goneBack('kbmapi restore', 'stage B', '', { volumes: 2 });
    const { server, node } = site;
    const goBack = await WAYS_BACK['kbmapi restore'](server);
    await site.complete('activate', 'B');
    const retired = await node.keyOf(node.volumes[0]);
    server.clock.advance(2 * DAY);
    await node.sync([node.volumes[0]]);
    await goBack();
    await addRecovery(node.context(), node.volumes, { template: HOLDERS.B.template });
    await activateRecovery(node.context(), node.volumes);
    expect(await node.volumes[0].accepts(retired)).toBe(false);
    await expectToStay(site);
  });

  it('is not taken for an old disk when staging by hand expires its token', async () => {
    const site = await goneBack('kbmapi restore', 'stage B', 'activate B');
    await site.add('C');
    await addRecovery(site.node.context(), site.node.volumes, { template: HOLDERS.C.template });
    await expectToStay(site);
  });

  it('does not use up its tokens when its disks come and go', async () => {
    const { server, node, rotate } = await startSite({ volumes: 2 });
    const goBack = await WAYS_BACK['kbmapi restore'](server);
    await rotate('B');
    server.clock.advance(2 * DAY);
    await node.sync([node.volumes[0]]);
    await goBack();
    async function countAfterEachDisk() {
      for (const volume of node.volumes) await node.sync([volume]);
      return (await server.ok('GET', '/pivtokens'))[0].recovery_tokens.length;
    }
    const count = await countAfterEachDisk();
    expect(await countAfterEachDisk()).toBe(count);
  });

  it('says why in its status and its log, and follows an order without a restart', async () => {
    const { server, node, order, show } = await goneBack('kbmapi restore', '', 'rotate B');
    const status = async () => (await nodeStatus(node.context(), node.volumes)).ahead;
    expect(await status()).toBe('unconfirmed');
    node.zfs.reboot();
    const [stop, logs] = [new AbortController(), []];
    const write = (fields, message = fields) => logs.push(message);
    const clock = { ...server.clock, sleep: async () => {} };
    const running = runDaemon(node.context({ clock, signal: stop.signal }), {
      volumes: async () => node.volumes,
      shouldOpen: async () => true,
      log: { info: write, warn: write },
      showStatus() {},
    });
    onTestFinished(() => (stop.abort(), running));
    await until(() => logs.length > 1);
    expect(logs).toEqual(['volume opened', expect.stringContaining("'kbmctl recovery ahead'")]);
    expect(await status()).toBe('ahead');
    await order('stage', 'B');
    await until(async () => (await show('B')).state === 'staged');
    await order('activate', 'B');
    await until(() => logs.includes('all is well again'));
    expect([await node.holders(), await status()]).toEqual([['B'], null]);
  });

  it('is protected by the server alone if it makes no claim', async () => {
    const site = await goneBack('kbmapi restore', 'stage B', 'activate B, renew');
    const { node, order } = site;
    node.client = withoutClaims(node.client);
    await expect(node.sync()).rejects.toMatchObject({ code: 'NodeAhead' });
    await expect(node.enroll([node.dataset('new')])).rejects.toMatchObject({ code: 'NodeAhead' });
    await order('activate', 'B');
    await node.sync();
    expect([await node.holders(), await site.listed()]).toEqual([['B'], []]);
    await site.expectNewKey();
  });
});

describe('a node that is not ahead', () => {
  it('reseals a disk that was away until its token and its holders were forgotten', async () => {
    const { server, node, order, add, listed } = await startSite({ volumes: 2 });
    const [present, away] = node.volumes;
    for (const action of ['stage', 'activate']) {
      await order(action, 'B');
      await node.sync([present]);
    }
    server.clock.advance(400 * DAY);
    await server.runJobs();
    expect((await server.ok('GET', '/pivtokens'))[0].recovery_tokens).toHaveLength(1);
    await server.ok('DELETE', `/recovery_configs/${await add('A')}`, { as: server.operator });
    await (await WAYS_BACK['kbmapi restore'](server))();
    expect((await node.sync([away])).changed).toEqual([away]);
    expect([await node.holders(), await listed()]).toEqual([['B', 'B'], []]);
  });

  it.each([
    ['a claim', (client) => client],
    ['no claim', withoutClaims],
  ])('gets a new key, with %s, when an unreported activation is called off', async (_what, wrap) => {
    const { node, order, complete, listed } = await startSite();
    node.client = wrap(node.client);
    const retired = await node.keyOf(node.volumes[0]);
    await complete('stage', 'B');
    await order('activate', 'B');
    const { client } = node;
    node.client = intercept(client, 'reportState', (real, guid, { version }, options) =>
      real(guid, { version, error: 'another disk failed' }, options),
    );
    await node.sync();
    node.client = client;
    await order('cancel', 'B');
    await complete('deactivate', 'B');
    expect([await node.holders(), await listed()]).toEqual([['A+B'], []]);
    expect(await node.volumes[0].accepts(retired)).toBe(false);
  });

  it('goes on with an activation once the disks that it staged are seen again', async () => {
    const { node, order, listed } = await startSite({ volumes: 2 });
    const [present, away] = node.volumes;
    await order('stage', 'B');
    await node.sync([present]);
    await order('activate', 'B');
    await node.sync([away]);
    await node.sync();
    expect([await node.holders(), await listed()]).toEqual([['B', 'B'], []]);
  });

  it('mends a staged ebox that is damaged', async () => {
    const { node, complete, listed } = await startSite();
    const [volume] = node.volumes;
    await complete('stage', 'B');
    await volume.stage((await volume.inspect()).staged.subarray(0, 200), await node.keyOf(volume));
    await node.sync();
    expect([await listed(), await node.holders()]).toEqual([[], ['A+B']]);
  });

  it('follows an order after it dropped, unreported, its own holders that were staged by hand', async () => {
    const { node, complete, listed } = await startSite();
    await addRecovery(node.context(), node.volumes, { template: HOLDERS.A.template });
    await node.sync([...node.volumes, node.dataset('missing')]);
    await complete('stage', 'B');
    expect([await node.holders(), await listed()]).toEqual([['A+B'], []]);
  });

  it('keeps off its old key when it enrols a volume again after an unreported renewal', async () => {
    const { server, node } = await startSite({ volumes: 2 });
    const [renewed] = node.volumes;
    const retired = await node.keyOf(renewed);
    server.clock.advance(2 * DAY);
    await node.sync([renewed, node.dataset('missing')]);
    await node.enroll([renewed], { format: false });
    expect(await renewed.accepts(retired)).toBe(false);
  });

  it('is not sealed to former holders because an ebox that names them was planted on it', async () => {
    const site = await startSite({ volumes: 2 });
    const { node } = site;
    const [planted, real] = node.volumes;
    const old = templateOf(parseEbox((await planted.inspect()).active));
    await site.rotate('B');
    old.configs.at(-1).parts[0].name = 'kbm token 00000000-0000-0000-0000-000000000000';
    const forged = encodeEbox(sealEbox({ template: old, key: Buffer.alloc(32) }));
    node.zfs.zfs(['set', `com.joyent.kbm:ebox=${forged.toString('base64')}`, 'tank/0']);
    await expectToStay(site);
    await node.sync([real]);
    expect([await holdersOn(real), await site.listed()]).toEqual(['B', []]);
  });
});
