import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { VolumeKeys } from '../../../src/agent/keys/volume-keys.js';
import { provision } from '../../../src/agent/enrolment/provision.js';
import { unlock } from '../../../src/agent/boot/unlock.js';
import { KbmapiClient } from '../../../src/client/client.js';
import { systemClock } from '../../../src/common/clock.js';
import { KbmError } from '../../../src/common/errors.js';
import { armor, dearmor } from '../../../src/ebox/armor.js';
import { encodeEbox, parseEbox, sealEbox, templateOf } from '../../../src/ebox/ebox.js';
import {
  certificateObject,
  encodeCertificateObject,
  encodeChuid,
  OBJECTS,
  parseCertificateObject,
  parsePrintedInformation,
} from '../../../src/piv/objects.js';
import { tlv } from '../../../src/piv/tlv.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { imageFile, luksAccepts } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import {
  fileVolume,
  intercept,
  newCard,
  startServerWithHolders,
  testNode,
  withPiv,
} from '../../support/node.js';

const VERIFY = 0x20;
const pathOf = (volume) => volume.name.replace(/^\w+:/, '');
const pinsSent = (node) => node.apdus.filter((apdu) => apdu[1] === VERIFY && apdu.length > 5).length;
const triesLeft = (card) => withPiv(card, (piv) => piv.pinTries());

let server;
beforeAll(async () => {
  server = await startServerWithHolders();
});

async function enrolledNode(options = {}) {
  const [node, volume] = [await testNode(server, options), fileVolume()];
  const guid = await node.enroll([volume]);
  const { key } = await server.holders.open((await volume.inspect()).active);
  node.apdus.length = 0;
  return { node, volume, guid, key };
}

const wrongPinFrom = (node) => ({
  api: async () =>
    intercept(node.client, 'getPin', async (getPin, ...args) => ({
      ...(await getPin(...args)),
      pin: 'wrongPIN',
    })),
});

describeNeeding(['cryptsetup'], 'a LUKS2 volume', () => {
  it.each(['4.3.7', '5.2.7', '5.4.3', '5.7.1', '5.7.4'])(
    'opens with a %s in at most 10 APDUs',
    async (firmware) => {
      const [node, image] = [await testNode(server, { firmware }), imageFile()];
      await node.enroll([resolveVolume(image)]);
      node.apdus.length = 0;
      const key = await node.keyOf(resolveVolume(image));
      expect(node.apdus.length).toBeLessThanOrEqual(10);
      expect(luksAccepts(image, key)).toBe(true);
      expect(luksAccepts(image, Buffer.alloc(32))).toBe(false);
    },
  );
});

it('opens 24 volumes with one card operation, past one that is damaged', async () => {
  const { node, volume } = await enrolledNode();
  const volumes = Array.from({ length: 25 }, fileVolume);
  for (const each of volumes) writeFileSync(pathOf(each), readFileSync(pathOf(volume)));
  writeFileSync(pathOf(volumes[0]), readFileSync(pathOf(volume)).subarray(0, 300));
  const [damaged, ...rest] = await unlock(node.context(), volumes, { check: true });
  expect(damaged.error.code).toBe('DamagedEbox');
  expect(rest.map(({ outcome }) => outcome)).toEqual(Array(24).fill('checked'));
  expect(node.apdus.length).toBeLessThanOrEqual(10);
});

it('holds no reader while it waits for the server, nor afterwards', async () => {
  const { node, volume } = await enrolledNode();
  const held = [];
  const watching = intercept(node.client, 'getPin', (getPin, guid, { signer }) => {
    held.push(node.cards[0].inUse);
    return getPin(guid, {
      signer: { ...signer, sign: (data) => signer.sign(data).finally(() => held.push(node.cards[0].inUse)) },
    });
  });
  await node.keyOf(volume, { api: async () => watching });
  expect([...held, node.cards[0].inUse]).toEqual([false, false, false]);
});

describe('the PIN', () => {
  it('is not sent to a card that was swapped in after the request was signed', async () => {
    const { node, volume } = await enrolledNode();
    const impostor = (await enrolledNode()).node.cards[0];
    Object.defineProperty(impostor, 'readerName', { value: node.cards[0].readerName });
    const swapping = intercept(node.client, 'getPin', (getPin, ...args) =>
      getPin(...args).finally(() => (node.cards = [impostor])),
    );
    await expect(node.keyOf(volume, { api: async () => swapping })).rejects.toMatchObject({
      code: 'WrongCard',
    });
    expect(pinsSent(node)).toBe(0);
  });

  it('leaves one try after ten boots with a wrong one, which only a person can spend', async () => {
    const { node, volume, key } = await enrolledNode();
    const errors = [];
    for (let boot = 0; boot < 10; boot++)
      errors.push(await node.keyOf(volume, wrongPinFrom(node)).catch((error) => error));
    expect(errors.map(({ code }) => code)).toEqual([
      ...Array(4).fill('WrongPin'),
      ...Array(6).fill('LastPinTry'),
    ]);
    expect(errors[0].message).toMatch(/server holds .* is wrong; 4 tries left/);
    await expect(node.keyOf(volume)).rejects.toMatchObject({ code: 'LastPinTry' });
    expect(await triesLeft(node.cards[0])).toBe(1);
    expect(await node.keyOf(volume, { useLastTry: true })).toEqual(key);
    expect(await triesLeft(node.cards[0])).toBe(5);
  });

  it('is tried once by a process, however often it asks', async () => {
    const { node, volume } = await enrolledNode();
    const process = { ...wrongPinFrom(node), refusedPins: new Set() };
    for (let round = 0; round < 3; round++)
      await expect(node.keyOf(volume, process)).rejects.toMatchObject({ code: 'WrongPin' });
    expect(pinsSent(node)).toBe(1);
    await node.keyOf(volume, { refusedPins: process.refusedPins });
  });

  it('is not even fetched for a blocked card, which reads differently from a wrong PIN', async () => {
    const { node, volume, guid } = await enrolledNode();
    for (let tries = 0; tries < 5; tries++)
      await withPiv(node.cards[0], (piv) => piv.verifyPin('000000').catch(() => {}));
    const before = await server.audit(`subject=${guid}`);
    const error = await node.keyOf(volume).catch((thrown) => thrown);
    expect(error.message).toContain('blocked');
    expect(error.message).not.toContain('wrong');
    expect(await server.audit(`subject=${guid}`)).toEqual(before);
  });
});

describe('finds its card', () => {
  it("behind a blank one and somebody else's, and by any name", async () => {
    const { node, volume, key, guid } = await enrolledNode();
    const [own] = node.cards;
    node.cards = [await newCard(), (await enrolledNode()).node.cards[0], own];
    for (const selector of [undefined, String(own.serial), guid.toLowerCase(), own.readerName]) {
      expect(await node.keyOf(volume, { selector })).toEqual(key);
    }
    await expect(node.keyOf(volume, { selector: String(node.cards[1].serial) })).rejects.toMatchObject({
      code: 'WrongCard',
    });
    await expect(node.keyOf(volume, { selector: 'no such reader' })).rejects.toMatchObject({
      code: 'NoCard',
    });
  });

  it('after another program gave it a new GUID, unknown CHUID tags and gzipped certificates', async () => {
    const { node, volume, key, guid } = await enrolledNode({ firmware: '4.2.8' });
    const pin = await (await provision(node.context())).card.pin();
    await withPiv(node.cards[0], async (piv) => {
      await piv.verifyPin(pin);
      await piv.authenticate(
        parsePrintedInformation(await piv.getObject(OBJECTS.printedInformation)).managementKey,
      );
      const chuid = encodeChuid({ guid: Buffer.alloc(16, 7), expiry: '20300101' });
      await piv.putObject(OBJECTS.chuid, Buffer.concat([tlv(0x3d, Buffer.of(1, 2)), chuid]));
      const der = parseCertificateObject(await piv.getObject(certificateObject(0x9d)));
      await piv.putObject(certificateObject(0x9d), encodeCertificateObject(der, { compress: true }));
    });
    const second = fileVolume();
    expect(await node.enroll([second])).toBe(guid);
    expect([await node.keyOf(volume), (await node.keyOf(second)).length]).toEqual([key, 32]);
  });

  it("from an ebox of pivy's, which need not name the 9e key", async () => {
    const { node, volume } = await enrolledNode();
    const [part] = templateOf(parseEbox((await volume.inspect()).active)).configs.at(-1).parts;
    const configs = [{ type: 'primary', required: 1, parts: [{ ...part, cak: undefined, name: undefined }] }];
    const foreign = encodeEbox(sealEbox({ template: { configs }, key: Buffer.from('their own key') }));
    expect(String(await new VolumeKeys(node.context()).open(foreign))).toBe('their own key');
  });
});

it('reports a changed bit in the box as damage', async () => {
  const { node, volume } = await enrolledNode();
  const bytes = dearmor(readFileSync(pathOf(volume)));
  bytes[bytes.length - 5] ^= 1;
  writeFileSync(pathOf(volume), armor(bytes));
  await expect(node.keyOf(volume)).rejects.toMatchObject({ code: 'DamagedEbox' });
  expect(await triesLeft(node.cards[0])).toBe(5);
});

it.each([
  ['at 1970', () => 5000],
  ['an hour fast', () => Date.now() + 3_600_000],
])('enrols and unlocks with its clock %s', async (_name, now) => {
  const [node, volume, clock] = [await testNode(server), fileVolume(), { ...systemClock, now }];
  const booted = () => {
    const client = new KbmapiClient({ urls: [server.url], ca: server.ca, clock });
    return { clock, api: async () => client };
  };
  await node.enroll([volume], { context: node.context(booted()) });
  expect(await node.keyOf(volume, booted())).toEqual(await node.keyOf(volume));
});

it('waits for a reader that another program holds, and passes on a refusal of permission', async () => {
  const { node, volume, key } = await enrolledNode();
  const other = node.cards[0].connect();
  const unlocking = node.keyOf(volume);
  setTimeout(() => other.close(), 300);
  expect(await unlocking).toEqual(key);

  const denied = {
    name: 'Yubico',
    connect: () => Promise.reject(new KbmError('PcscDenied', 'no permission')),
  };
  const cards = { readers: async () => [denied] };
  await expect(node.keyOf(volume, { cards })).rejects.toMatchObject({ code: 'PcscDenied' });
  await expect(provision(node.context({ cards }))).rejects.toMatchObject({ code: 'PcscDenied' });
});
