import { symlinkSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { decommission, unenroll } from '../../../src/agent/enrolment/removal.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { imageFile, luksAccepts, luksImage, luksMetadata, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { fileVolume, startServerWithHolders, testNode } from '../../support/node.js';
import { zfsStandIn } from '../../support/zfs-stand-in.js';

let server;
beforeAll(async () => {
  server = await startServerWithHolders();
});

const agree = async () => {};
const refuse = () => Promise.reject(new Error('no'));

/** `shared` also has a passphrase, and kbm's key is the only one of the others. */
async function enrolledNode() {
  const [node, zfs, image] = [await testNode(server), zfsStandIn(), luksImage()];
  zfs.zpool('create tank /dev/sdb');
  const [shared, sole] = [resolveVolume(image), resolveVolume(imageFile())];
  const dataset = resolveVolume('zfs:tank/data', zfs.run);
  const guid = await node.enroll([shared], { key: PASSPHRASE });
  await node.enroll([sole, dataset]);
  const all = [shared, sole, dataset];
  return {
    ...{ node, zfs, guid, image, shared, sole, dataset, all },
    key: await node.keyOf(shared),
    unenroll: (volumes, options = {}) =>
      unenroll(node.context(), volumes, { loseData: false, confirm: agree, ...options }),
    decommission: (volumes, options = {}) =>
      decommission(node.context(), volumes, { known: async () => all, confirm: agree, ...options }),
  };
}

describeNeeding(['cryptsetup'], 'unenrolling', () => {
  it('leaves a volume its passphrase, and the other volumes their card', async () => {
    const { node, image, key, shared, sole, dataset, unenroll } = await enrolledNode();
    await expect(unenroll([shared], { confirm: refuse })).rejects.toThrow('no');
    expect(luksAccepts(image, key)).toBe(true);
    expect(await unenroll([shared])).toEqual([shared]);
    expect([luksAccepts(image, key), luksAccepts(image, PASSPHRASE)]).toEqual([false, true]);
    expect(luksMetadata(image).tokens).toEqual({});
    expect(await unenroll([shared], { confirm: refuse })).toEqual([]);
    expect(await sync(node.context(), [sole, dataset])).toMatchObject({ changed: [], failures: [] });
    expect(await node.keyOf(sole)).toEqual(key);
  });

  it("removes nothing at all if a key is some volume's last, unless told to", async () => {
    const { node, key, shared, sole, dataset, all, unenroll } = await enrolledNode();
    const file = fileVolume();
    await node.enroll([file]);
    for (const last of [sole, dataset, file]) {
      await expect(unenroll([shared, last])).rejects.toMatchObject({
        code: 'LastKey',
        message: expect.stringContaining(last.name),
      });
    }
    for (const volume of all) expect(await node.keyOf(volume)).toEqual(key);
    expect(await unenroll([...all, file], { loseData: true })).toHaveLength(4);
    for (const volume of all) expect(await volume.accepts(key), volume.name).toBe(false);
  });

  it('leaves a dataset the key that its owner has given it', async () => {
    const { zfs, dataset, unenroll } = await enrolledNode();
    const own = Buffer.alloc(32, 7);
    zfs.zfs('change-key -o keyformat=raw -o keylocation=prompt tank/data', own);
    expect(await unenroll([dataset])).toEqual([dataset]);
    expect([(await dataset.inspect()).active, await dataset.accepts(own)]).toEqual([undefined, true]);
    expect(await dataset.isOpen()).toBe(true);
  });
});

describeNeeding(['cryptsetup'], 'decommissioning', () => {
  it('deletes the card with the keys, only after a warning and consent', async () => {
    const { node, guid, image, key, shared, all, decommission } = await enrolledNode();
    await expect(decommission(all, { confirm: refuse })).rejects.toThrow('no');
    expect(node.messages.slice(-3).join('\n')).toMatch(
      /will open only with key slot 0\nALL DATA on luks.*\nALL DATA on zfs:tank\/data/,
    );
    expect(await node.keyOf(shared)).toEqual(key);

    expect(await decommission(all)).toBe(guid);
    for (const volume of all) expect(await volume.accepts(key), volume.name).toBe(false);
    expect(luksAccepts(image, PASSPHRASE)).toBe(true);
    expect((await server.request('GET', `/pivtokens/${guid}`)).status).toBe(404);
    expect(await decommission(all)).toBeUndefined();
  });

  it('strands no volume that was left out, or that cannot be read', async () => {
    const { node, key, sole, shared, dataset, all, decommission } = await enrolledNode();
    await expect(decommission([sole, dataset])).rejects.toMatchObject({
      code: 'VolumesLeft',
      message: expect.stringContaining(shared.name),
    });
    const known = async () => [...all, resolveVolume('/nowhere/disk')];
    await expect(decommission(all, { known })).rejects.toThrow(/strand perhaps luks:\/nowhere/);
    for (const volume of all) expect(await node.keyOf(volume)).toEqual(key);
  });

  it('looks again after the question', async () => {
    const { node, all, decommission } = await enrolledNode();
    const [named, late] = [[...all], fileVolume()];
    const confirm = async () => (await node.enroll([late]), all.push(late));
    await expect(decommission(named, { confirm })).rejects.toMatchObject({ code: 'VolumesLeft' });
  });

  it("is not held up by a second name for a volume, or by another node's", async () => {
    const { guid, image, all, decommission } = await enrolledNode();
    const [other, theirs] = [await testNode(server), resolveVolume(imageFile())];
    await other.enroll([theirs]);
    symlinkSync(image, `${image}.link`);
    const known = async () => [...all, theirs, resolveVolume(`${image}.link`)];
    expect(await decommission(all, { known })).toBe(guid);
    expect(await other.keyOf(theirs)).toHaveLength(32);
  });
});
