import { randomBytes } from 'node:crypto';
import { expect, it } from 'vitest';
import {
  activateRecovery,
  addRecovery,
  cancelRecovery,
} from '../../../src/agent/rotation/manual-rotation.js';
import { move } from '../../../src/agent/enrolment/registration.js';
import { sync } from '../../../src/agent/rotation/sync.js';
import { encodeEbox, parseEbox, sealEbox, templateOf } from '../../../src/ebox/ebox.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import {
  CHEAP_KDF,
  cryptsetup,
  imageFile,
  luksAccepts,
  luksImage,
  luksMetadata,
  PASSPHRASE,
  saveImage,
} from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import {
  fileVolume,
  makeHolders,
  newCard,
  rotate,
  startServerWithHolders,
  testNode,
} from '../../support/node.js';
import { zfsStandIn } from '../../support/zfs-stand-in.js';

const DAY = 86_400_000;

async function enrolledNode() {
  const server = await startServerWithHolders();
  const [node, zfs, image] = [await testNode(server), zfsStandIn(), luksImage()];
  zfs.zpool('create tank /dev/sdb');
  const [luks, dataset, file] = [resolveVolume(image), resolveVolume('zfs:tank/data', zfs.run), fileVolume()];
  await node.enroll([luks], { key: PASSPHRASE });
  const guid = await node.enroll([dataset, file]);
  const volumes = [luks, dataset, file];
  const liveTokens = async () =>
    (await server.ok('GET', `/pivtokens/${guid}/recovery-tokens`, { as: server.operator })).filter(
      ({ expired }) => !expired,
    );
  return {
    server,
    node,
    zfs,
    guid,
    image,
    luks,
    dataset,
    file,
    volumes,
    liveTokens,
    round: () => sync(node.context(), volumes),
  };
}

const activeOf = async (volume) => (await volume.inspect()).active;

/** What somebody who can write to the disk can make: our ebox, with a key of theirs. */
const forge = (ebox, key) =>
  encodeEbox(sealEbox({ template: templateOf(parseEbox(ebox)), key, recoveryToken: randomBytes(40) }));

describeNeeding(['cryptsetup'], "a node's holders", () => {
  it("change together with the disks' key, while a file keeps its own", async () => {
    const { server, node, image, luks, dataset, file, volumes, round } = await enrolledNode();
    const [oldKey, backup, next] = [await node.keyOf(luks), saveImage(image), makeHolders('next')];
    const fileKey = await node.keyOf(file);
    await rotate(server, next, async (action) => {
      await round();
      const { staged } = await luks.inspect();
      if (action === 'stage' && staged) expect(luksAccepts(image, (await next.open(staged)).key)).toBe(false);
    });
    const newKey = await node.keyOf(luks);
    expect([luksAccepts(image, newKey), luksAccepts(image, oldKey), luksAccepts(image, PASSPHRASE)]).toEqual([
      true,
      false,
      true,
    ]);
    expect([await dataset.accepts(newKey), await dataset.accepts(oldKey)]).toEqual([true, false]);
    expect(await activeOf(dataset)).toEqual(await activeOf(luks));
    expect((await next.open(await activeOf(luks))).key).toEqual(newKey);
    expect((await next.open(await activeOf(file))).key).toEqual(fileKey);
    for (const volume of volumes) expect(await server.holders.open(await activeOf(volume))).toBeUndefined();
    expect(Object.keys(luksMetadata(image).keyslots)).toHaveLength(2);
    // The limit that the threat model states.
    expect(luksAccepts(imageFile(backup), oldKey)).toBe(true);
  });

  it('cost no PIN while nothing changes, and get a new recovery token when it is due', async () => {
    const { server, node, luks, liveTokens, round } = await enrolledNode();
    const [first] = await liveTokens();
    node.apdus.length = 0;
    expect(await round()).toMatchObject({ changed: [], failures: [] });
    expect(node.apdus.filter((apdu) => apdu[1] === 0x20)).toEqual([]);
    server.clock.advance(2 * DAY);
    const { changed, target } = await round();
    expect(changed).toHaveLength(3);
    expect(await liveTokens()).toMatchObject([
      { uuid: target.active.tokenUuid, activated: expect.any(String) },
    ]);
    expect(target.active.tokenUuid).not.toBe(first.uuid);
    expect((await server.holders.open(await activeOf(luks))).recoveryToken).toEqual(target.active.token);
  });

  it('keep the old token alive while one volume lags, and the others go ahead', async () => {
    const { server, node, luks, dataset, liveTokens, round } = await enrolledNode();
    server.clock.advance(2 * DAY);
    const missing = resolveVolume('luks:/nonexistent/disk');
    expect(await sync(node.context(), [missing, luks])).toMatchObject({
      changed: [luks],
      failures: [{ volume: missing }],
    });
    expect(await liveTokens()).toHaveLength(2);
    await round();
    expect(await liveTokens()).toHaveLength(1);
    expect(await activeOf(dataset)).toEqual(await activeOf(luks));
  });

  it('never get a key from a staged ebox that somebody else wrote', async () => {
    const { server, node, image, luks, round } = await enrolledNode();
    const planted = randomBytes(32);
    let isPlanted = false;
    await rotate(server, makeHolders('next'), async (action) => {
      if (action === 'activate' && !isPlanted) {
        await luks.stage(forge((await luks.inspect()).staged, planted), await node.keyOf(luks));
        await expect(activateRecovery(node.context(), [luks])).rejects.toMatchObject({ code: 'ForgedEbox' });
        isPlanted = true;
      }
      await round();
    });
    expect([luksAccepts(image, planted), luksAccepts(image, await node.keyOf(luks))]).toEqual([false, true]);
  });

  it("stay with their own card when another node's disk and card are plugged in", async () => {
    const { server, node, guid, luks } = await enrolledNode();
    const [visitor, theirs] = [await testNode(server), resolveVolume(imageFile())];
    await visitor.enroll([theirs]);
    const before = await activeOf(theirs);
    server.clock.advance(2 * DAY);
    node.cards.unshift(...visitor.cards);
    expect(await sync(node.context(), [theirs, luks])).toMatchObject({
      card: { guid },
      changed: [luks],
      failures: [{ volume: theirs, error: { code: 'WrongCard' } }],
    });
    const refuse = () => Promise.reject(new Error('no'));
    await expect(node.enroll([theirs], { format: false, confirm: refuse })).rejects.toThrow('no');
    expect(await node.recover([theirs], server.holders.keys, { confirm: refuse })).toMatchObject({
      error: { message: 'no' },
    });
    expect(await activeOf(theirs)).toEqual(before);
    node.cards.shift();
    await node.keyOf(luks);
  });

  it('get back in by enrolment after their key was removed by hand', async () => {
    const { node, zfs, image, luks, dataset, round } = await enrolledNode();
    const key = await node.keyOf(luks);
    cryptsetup(['luksKillSlot', image, '1']);
    zfs.zfs('change-key -o keyformat=passphrase -o keylocation=prompt tank/data', PASSPHRASE);
    expect((await round()).failures).toMatchObject([{ volume: luks, error: { code: 'WrongKey' } }]);
    await node.enroll([luks, dataset], { key: PASSPHRASE });
    expect([luksAccepts(image, key), await dataset.accepts(key), (await round()).failures]).toEqual([
      true,
      true,
      [],
    ]);
  });

  it('open a volume in the middle of a re-encryption, and write to it only afterwards', async () => {
    const server = await startServerWithHolders();
    const [node, image] = [await testNode(server), imageFile()];
    const volume = resolveVolume(image);
    await node.enroll([volume]);
    const key = await node.keyOf(volume);
    const reencrypt = (...args) =>
      cryptsetup(['reencrypt', '--force-offline-reencrypt', '--key-file=-', ...args, image], key);
    reencrypt('--init-only', ...CHEAP_KDF);
    server.clock.advance(2 * DAY);
    expect(await node.keyOf(volume)).toEqual(key);
    expect((await sync(node.context(), [volume])).failures).toMatchObject([
      { error: { code: 'VolumeBusy' } },
    ]);
    reencrypt('--resume-only');
    expect(await sync(node.context(), [volume])).toMatchObject({ changed: [volume], failures: [] });
    expect([luksAccepts(image, await node.keyOf(volume)), luksAccepts(image, key)]).toEqual([true, false]);
  });

  it('can be staged, cancelled and activated by hand', async () => {
    const { server, node, luks, volumes, liveTokens } = await enrolledNode();
    const next = makeHolders('next');
    const { template } = next;
    await expect(addRecovery(node.context(), volumes, { template })).rejects.toMatchObject({
      code: 'NoSuchConfiguration',
    });
    await addRecovery(node.context(), volumes, { template, token: randomBytes(40) });
    expect(await next.open((await luks.inspect()).staged)).toBeDefined();
    await cancelRecovery(node.context(), volumes);
    expect((await luks.inspect()).staged).toBeUndefined();

    const { uuid } = await server.addConfiguration(next.text);
    await addRecovery(node.context(), volumes, { template });
    await activateRecovery(node.context(), volumes);
    expect((await next.open(await activeOf(luks))).key).toEqual(await node.keyOf(luks));
    expect(await liveTokens()).toMatchObject([
      { recovery_configuration: uuid, activated: expect.any(String) },
    ]);
  });
});

describeNeeding(['cryptsetup'], "a node's record", () => {
  it('follows the card to another chassis, unless that has a card', async () => {
    const { server, node, guid, luks, volumes } = await enrolledNode();
    const occupied = await server.register();
    const [moved, clashing] = [
      await testNode(server, { cards: node.cards }),
      await testNode(server, { cards: node.cards, uuid: occupied.cn_uuid }),
    ];
    await expect(move(clashing.context(), volumes)).rejects.toMatchObject({ status: 409 });
    expect(await move(moved.context(), [])).toEqual({ guid, from: node.uuid, to: moved.uuid });
    expect(await moved.enroll([luks], { format: false })).toBe(guid);
    await expect(
      move((await testNode(server, { cards: [await newCard()] })).context(), volumes),
    ).rejects.toMatchObject({ code: 'CardUnknown' });
  });
});
