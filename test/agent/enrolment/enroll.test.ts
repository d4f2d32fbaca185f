import { readFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { enrollNew } from '../../../src/agent/enrolment/enroll.js';
import { unlock } from '../../../src/agent/boot/unlock.js';
import { sha256 } from '../../../src/common/bytes.js';
import { KbmError } from '../../../src/common/errors.js';
import { recoveryTokenUuid } from '../../../src/protocol/identifiers.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { createPool } from '../../../src/volume/zfs/pool.js';
import {
  addLuksSlot,
  addLuksToken,
  CHEAP_KDF,
  cryptsetup,
  imageFile,
  luksAccepts,
  luksImage,
  luksMetadata,
  PASSPHRASE,
} from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { fileVolume, newCard, startServerWithHolders, testNode } from '../../support/node.js';
import { zfsStandIn } from '../../support/zfs-stand-in.js';

let server;
beforeAll(async () => {
  server = await startServerWithHolders();
});

const refuse = async () => {
  throw new KbmError('NotConfirmed', 'no');
};

describeNeeding(['cryptsetup'], 'enrolling', () => {
  it('gives disks and datasets the same ebox, even in separate runs, and the holders open it', async () => {
    const [node, zfs, existing] = [await testNode(server), zfsStandIn(), luksImage()];
    const volumes = [resolveVolume(imageFile()), resolveVolume(existing), resolveVolume('zfs:tank', zfs.run)];
    const guid = await node.enroll([volumes[0]], { confirm: refuse });
    await node.enroll([volumes[1]], { key: PASSPHRASE });
    await enrollNew(node.context(), volumes[2], (sealed) =>
      createPool(['tank', '/dev/sdb'], sealed, zfs.run),
    );
    const eboxes = await Promise.all(volumes.map(async (volume) => (await volume.inspect()).active));
    expect(new Set(eboxes.map((ebox) => ebox.toString('hex'))).size).toBe(1);

    const { key, recoveryToken } = await server.holders.open(eboxes[0]);
    expect([luksAccepts(existing, key), luksAccepts(existing, PASSPHRASE)]).toEqual([true, true]);
    const [token] = await server.ok('GET', `/pivtokens/${guid}/recovery-tokens`, { as: server.operator });
    expect(token.uuid).toBe(recoveryTokenUuid(recoveryToken));

    zfs.reboot();
    expect(await unlock(node.context(), [volumes[2]])).toMatchObject([{ outcome: 'opened' }]);
    expect(zfs.zfs('get -H -o value mounted tank')).toBe('yes\n');
  });

  it('gives two nodes different keys', async () => {
    const keys = [];
    for (const volume of [resolveVolume(imageFile()), resolveVolume(imageFile())]) {
      const node = await testNode(server);
      await node.enroll([volume]);
      keys.push(await node.keyOf(volume));
    }
    expect(keys[0]).not.toEqual(keys[1]);
  });

  it('gives each new file a key of its own, which a repeated --format keeps', async () => {
    const [node, volumes] = [
      await testNode(server),
      [resolveVolume(imageFile()), fileVolume(), fileVolume()],
    ];
    const keys = () => Promise.all(volumes.map(async (volume) => (await node.keyOf(volume)).toString('hex')));
    await node.enroll(volumes);
    const before = await keys();
    expect(new Set(before).size).toBe(3);
    await node.enroll(volumes, { confirm: refuse });
    expect(await keys()).toEqual(before);
  });

  it("formats another node's disk with consent, and one whose card is gone only when told to wipe it", async () => {
    const [first, second] = [await testNode(server), await testNode(server)];
    const [moved, orphan] = [resolveVolume(imageFile()), resolveVolume(imageFile())];
    const guid = await first.enroll([moved, orphan]);
    const questions = [];
    await second.enroll([moved], { confirm: async (question) => questions.push(question) });
    expect(questions).toEqual([expect.stringContaining(`of node ${first.uuid}`)]);
    await server.ok('DELETE', `/pivtokens/${guid}`, { as: server.operator });
    first.cards = [await newCard()];
    await expect(first.enroll([orphan])).rejects.toMatchObject({ code: 'VolumeEnrolled' });
    await first.enroll([orphan], { wipe: true });
    expect(await first.keyOf(orphan)).toHaveLength(32);
  });

  it('changes nothing the second time', async () => {
    const [node, image] = [await testNode(server), luksImage()];
    await node.enroll([resolveVolume(image)], { key: PASSPHRASE });
    const before = sha256(readFileSync(image));
    await node.enroll([resolveVolume(image)], { key: PASSPHRASE });
    expect(sha256(readFileSync(image))).toEqual(before);
  });

  it('takes an empty key, as cryptsetup does', async () => {
    const [node, image, empty] = [await testNode(server), imageFile(), imageFile(undefined, 0)];
    cryptsetup(['luksFormat', '--type=luks2', ...CHEAP_KDF, `--key-file=${empty}`, image]);
    await node.enroll([resolveVolume(image)], { key: Buffer.of() });
    expect(await node.keyOf(resolveVolume(image))).toHaveLength(32);
  });

  it('takes a Latin-1 passphrase from a file that ends with a line feed', async () => {
    const [node, image, key] = [await testNode(server), luksImage(), Buffer.from('caf\xe9', 'latin1')];
    addLuksSlot(image, 1, key);
    await node.enroll([resolveVolume(image)], { key: Buffer.concat([key, Buffer.from('\n')]) });
    expect(await node.keyOf(resolveVolume(image))).toHaveLength(32);
  });

  it('takes a passphrase file as Notepad saves it', async () => {
    const [node, volume] = [await testNode(server), resolveVolume(luksImage())];
    await node.enroll([volume], { key: Buffer.from(`\ufeff${PASSPHRASE}\r\n`, 'utf16le') });
    expect(await node.keyOf(volume)).toHaveLength(32);
  });

  it("takes over another card's volume only with its passphrase and consent", async () => {
    const [first, second, image] = [await testNode(server), await testNode(server), luksImage()];
    const volume = resolveVolume(image);
    await first.enroll([volume], { key: PASSPHRASE });
    await expect(second.enroll([volume], { format: false })).rejects.toMatchObject({ code: 'WrongCard' });
    await expect(second.enroll([volume], { key: PASSPHRASE, confirm: refuse })).rejects.toMatchObject({
      code: 'NotConfirmed',
    });
    const oldKey = await first.keyOf(volume);
    await second.enroll([volume], { key: PASSPHRASE });
    expect([luksAccepts(image, await second.keyOf(volume)), luksAccepts(image, oldKey)]).toEqual([
      true,
      false,
    ]);
    expect(Object.keys(luksMetadata(image).keyslots)).toHaveLength(2);
  });

  function luks1() {
    const image = imageFile();
    cryptsetup(['luksFormat', '--type=luks1', ...CHEAP_KDF, '--key-file=-', image], PASSPHRASE);
    return image;
  }

  function fullHeader() {
    const image = luksImage();
    addLuksToken(image, 0, { type: 'filler', keyslots: [], data: 'x'.repeat(10_500) });
    return image;
  }

  it.each([
    ['LUKS1', luks1, { key: PASSPHRASE }, 'NotEncrypted'],
    ['a blank disk without --format', imageFile, { format: false }, 'NotEncrypted'],
    ['a full header', fullHeader, { key: PASSPHRASE }, 'VolumeFull'],
    ['a wrong key', luksImage, { key: Buffer.from('wrong') }, 'WrongKey'],
    ['no key', luksImage, { format: false }, 'KeyNeeded'],
    ['formatting LUKS2 unasked', luksImage, { confirm: refuse }, 'NotConfirmed'],
    [
      'formatting unknown data unasked',
      () => imageFile(Buffer.from('data')),
      { confirm: refuse },
      'NotConfirmed',
    ],
  ])('refuses %s with the card and the volume unchanged', async (_name, make, options, code) => {
    const [node, image] = [await testNode(server), make()];
    const snapshot = () => [node.cards[0].toJSON(), sha256(readFileSync(image))];
    const before = snapshot();
    await expect(node.enroll([resolveVolume(image)], options)).rejects.toMatchObject({ code });
    expect(snapshot()).toEqual(before);
  });
});

it('keeps a key that the user brings in a file', async () => {
  const [node, volume] = [await testNode(server), fileVolume()];
  await node.enroll([volume], { key: Buffer.from('a key of their own') });
  expect(String(await node.keyOf(volume))).toBe('a key of their own');
  await expect(node.enroll([volume], { key: Buffer.from('another') })).rejects.toMatchObject({
    code: 'VolumeExists',
  });
});
