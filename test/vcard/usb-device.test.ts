import { Readable } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { UsbDevice } from '../../src/vcard/usb-device.js';
import { readPackets } from '../../src/vcard/usbredir.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { hex } from '../support/cards.js';
import { bulkBody, ccid, frame, hello, SELECT_PIV } from '../support/usbredir.js';

const [POWER_ON, POWER_OFF, SLOT_STATUS, APDU] = [0x62, 0x63, 0x65, 0x6f];
const [RESET, CANCEL, CONTROL, BULK] = [3, 21, 100, 101];
const VERIFY = '0020008008313233343536ffff';
const IS_VERIFIED = '00200080';

async function plug(card) {
  card ??= await VirtualCard.create();
  const sent = [];
  const device = new UsbDevice(card, (packet) => sent.push(packet));
  /** Returns the packets that this one causes. */
  const ask = async (type, body = hex(''), id = 1n) => {
    await device.handle({ type, id, body });
    return sent.splice(0);
  };
  const write = (data) => ask(BULK, bulkBody(0x02, data.length, data));
  const read = (length = 70000, id = 2n) => ask(BULK, bulkBody(0x82, length), id);
  const exchange = async (message) => {
    await write(message);
    return dataOf((await read())[0]);
  };
  const apdu = async (command) => (await exchange(ccid(APDU, command))).slice(20);
  return { card, ask, write, read, exchange, apdu };
}

const dataOf = ({ body }) => body.subarray(10).toString('hex');
const outcomes = (packets) => packets.map(({ id, body }) => [id, body[1]]);
const echoCard = { atr: hex('3b00'), connect: () => ({ transmit: async (bytes) => bytes, close() {} }) };

describe('the USB device', () => {
  it('describes itself before it connects, and again before it confirms a configuration', async () => {
    const { ask } = await plug();
    const [endpoints, interfaces, connect] = await ask(0);
    expect([endpoints.type, endpoints.body.length, endpoints.body[18]]).toEqual([5, 160, 2]);
    expect([interfaces.type, interfaces.body.length, interfaces.body[36]]).toEqual([4, 132, 11]);
    expect(connect).toMatchObject({ type: 1, body: hex('01 000000 5010 0404 0001') });
    expect(await ask(6, hex('01'))).toMatchObject([{ type: 5 }, { type: 4 }, { type: 8, body: hex('0001') }]);
    expect(await ask(6, hex('02'))).toMatchObject([{ type: 8, body: hex('0201') }]);
  });

  it.each([
    ['the current configuration', 7, '', 8, '0000'],
    ['its one setting', 9, '0000', 11, '000000'],
    ['another setting', 9, '0001', 11, '020000'],
    ['another interface', 10, '01', 11, '020100'],
    ['events', 15, '83', 17, '0083'],
    ['events from a bulk endpoint', 15, '82', 17, '0282'],
    [
      'the start of a descriptor',
      CONTROL,
      '80068000 0002 0000 0400',
      CONTROL,
      '80068000 0002 0000 0400 09025d00',
    ],
    ['a descriptor that it lacks', CONTROL, '80068000 0006 0000 0a00', CONTROL, '80068004 0006 0000 0000'],
    ['a class request', CONTROL, '8006a100 0001 0000 1200', CONTROL, '8006a104 0001 0000 0000'],
    ['clearing a halt', CONTROL, '00010200 0000 8200 0000', CONTROL, '00010200 0000 8200 0000'],
    ['an endpoint that it lacks', BULK, '8100 4000 00000000 0000', BULK, '8102 0000 00000000 0000'],
    ['a write without its data', BULK, '0200 4000 00000000 0000', BULK, '0202 0000 00000000 0000'],
  ])('answers or refuses %s', async (_, type, body, replyType, reply) => {
    const { ask } = await plug(echoCard);
    expect(await ask(type, hex(body), 9n)).toEqual([{ type: replyType, id: 9n, body: hex(reply) }]);
  });

  it.each([
    ['power on', () => undefined],
    ['power off', ({ exchange }) => exchange(ccid(POWER_OFF))],
    ['a USB reset', ({ ask }) => ask(RESET)],
  ])('forgets the PIN at %s', async (name, reset) => {
    const device = await plug();
    const { card, exchange, apdu } = device;
    expect((await exchange(ccid(POWER_ON))).slice(20)).toBe(card.atr.toString('hex'));
    await apdu(SELECT_PIV);
    expect([await apdu(VERIFY), await apdu(IS_VERIFIED)]).toEqual(['9000', '9000']);
    await reset(device);
    expect(card.inUse).toBe(name === 'power on');
    await exchange(ccid(POWER_ON));
    await apdu(SELECT_PIV);
    expect(await apdu(IS_VERIFIED)).toBe('63c3');
  });

  it.each([
    ['an APDU without power', '6f 01000000 00 07 000000 00', '80 00000000 00 07 41 fe 00'],
    ['another slot', '65 00000000 01 07 000000', '81 00000000 01 07 42 05 00'],
    ['a wrong length', '6f 05000000 00 07 000000 00', '80 00000000 00 07 41 01 00'],
    ['a huge length', `6f ffffffff 00 07 000000 ${'00'.repeat(54)}`, '80 00000000 00 07 41 01 00'],
    ['an escape', '6b 00000000 00 07 000000', '83 00000000 00 07 41 00 00'],
  ])('refuses %s, and goes on', async (_, message, reply) => {
    const { exchange } = await plug(echoCard);
    expect(hex(await exchange(hex(message)))).toEqual(hex(reply));
    expect(hex(await exchange(ccid(SLOT_STATUS)))).toEqual(hex('81 00000000 00 07 01 00 00'));
  });

  it('carries the longest APDU, and refuses a longer or a chained one', async () => {
    const { exchange, apdu } = await plug(echoCard);
    await exchange(ccid(POWER_ON));
    const longest = 'ab'.repeat(65544);
    expect(await apdu(longest)).toBe(longest);
    expect(await exchange(ccid(APDU, `${longest}ab`))).toMatch(/400100$/);
    expect(await exchange(ccid(APDU, '00').fill(1, 8, 9))).toMatch(/400800$/);
  });

  it('joins a command from USB packets, and spreads a reply over short reads', async () => {
    const { exchange, write, read } = await plug(echoCard);
    await exchange(ccid(POWER_ON));
    const command = ccid(APDU, 'ab'.repeat(118));
    await write(command.subarray(0, 64));
    await write(command.subarray(64));
    const pieces = [...(await read(64)), ...(await read(64)), ...(await read(64))].map(dataOf);
    expect(pieces).toEqual([`80760000000007000000${'ab'.repeat(54)}`, 'ab'.repeat(64), '']);
    expect(await read()).toEqual([]);
  });

  it('holds a read until there is a reply, and answers a cancelled one once', async () => {
    const { ask, read, write } = await plug(echoCard);
    expect([await read(64, 5n), await read(64, 6n), await read(64, 7n)]).toEqual([[], [], []]);
    expect(outcomes(await ask(CANCEL, hex(''), 5n))).toEqual([[5n, 1]]);
    expect(await ask(CANCEL, hex(''), 5n)).toEqual([]);
    expect(outcomes(await write(ccid(SLOT_STATUS)))).toEqual([
      [1n, 0],
      [6n, 0],
    ]);
    expect(outcomes(await ask(RESET))).toEqual([[7n, 1]]);
  });

  it('holds no more than 64 reads', async () => {
    const { read } = await plug(echoCard);
    for (let id = 0n; id < 64n; id++) expect(await read(64, id)).toEqual([]);
    expect(outcomes(await read(64, 64n))).toEqual([[64n, 3]]);
  });

  it('does not give a new driver the reply that the last one left', async () => {
    const { write, exchange } = await plug(echoCard);
    await write(ccid(POWER_ON));
    expect(await exchange(ccid(SLOT_STATUS))).toMatch(/^81/);
  });
});

describe('usbredir framing', () => {
  const packetsOf = (chunks) => Readable.from(readPackets(Readable.from(chunks))).toArray();

  it('takes packets in any pieces', async () => {
    const bytes = Buffer.concat([hello(), frame(6, 9, hex('01')), frame(RESET, 0, hex(''))]);
    const expected = [{ type: 0 }, { type: 6, id: 9n, body: hex('01') }, { type: RESET }];
    expect(await packetsOf([bytes])).toMatchObject(expected);
    expect(await packetsOf([...bytes].map((byte) => Buffer.of(byte)))).toMatchObject(expected);
  });

  it.each([
    ['an old peer', [hello(0x12)], /too old/],
    ['a second hello', [hello(), hello()], /hello twice/],
    ['a short packet', [hello(), frame(BULK, 1, hex('82'))], /impossible length, 1$/],
    ['a huge packet, before its body', [hello(), hex('65000000 01000200')], /impossible length, 131073/],
  ])('refuses %s', async (_, chunks, message) => {
    await expect(packetsOf(chunks)).rejects.toThrow(message);
  });
});
