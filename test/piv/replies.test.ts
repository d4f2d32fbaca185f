import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { EcPrivateKey, ecToKeyObject } from '../../src/common/crypto/ec.js';
import { KbmError } from '../../src/common/errors.js';
import { exchange } from '../../src/piv/apdu.js';
import { PivCard } from '../../src/piv/card.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN } from '../../src/piv/defaults.js';
import { OBJECTS } from '../../src/piv/objects.js';
import { hex, openAsManager, openCard, scriptedTransport } from '../support/cards.js';
import { bytes, damaged } from '../support/damaged-bytes.js';
import { seededRandom } from '../support/random.js';

const READ = { ins: 0xcb, reads: true };
const BAD_DATA = { code: 'BadCardData' };

async function cardAnswering(...replies) {
  const transport = scriptedTransport(['9000', ...replies]);
  return { piv: await PivCard.select(transport), sent: transport.sent };
}

describe('framing', () => {
  it('cuts any command into short APDUs, and joins a reply however it is cut', async () => {
    await fc.assert(
      fc.asyncProperty(bytes(1, 1100), fc.array(bytes(0, 256), { minLength: 1 }), async (data, pieces) => {
        const left = [...pieces];
        const transport = scriptedTransport(([cla]) =>
          cla === 0x10 ? '9000' : Buffer.concat([left.shift(), hex(left.length ? '6100' : '9000')]),
        );
        const reply = await exchange(transport, { ...READ, data });
        expect([reply.data.toString('hex'), reply.status]).toEqual([
          Buffer.concat(pieces).toString('hex'),
          0x9000,
        ]);
        const commands = transport.sent.map(hex).filter(([, ins]) => ins === READ.ins);
        expect(commands.map(([cla]) => cla)).toEqual([
          ...Array(Math.ceil(data.length / 255) - 1).fill(0x10),
          0,
        ]);
        expect(Buffer.concat(commands.map((apdu) => apdu.subarray(5, 5 + apdu[4]))).equals(data)).toBe(true);
      }),
    );
  });

  it('stops a chain at the first refusal', async () => {
    const transport = scriptedTransport(['6982']);
    expect((await exchange(transport, { ins: 0xdb, data: Buffer.alloc(600) })).status).toBe(0x6982);
  });

  it('repeats a command with the length that 6Cxx asks for', async () => {
    const transport = scriptedTransport(['6c02', 'aabb6105', '6c01', 'cc9000']);
    expect((await exchange(transport, READ)).data).toEqual(hex('aabbcc'));
    expect(transport.sent).toEqual(['00cb000000', '00cb000002', '00c0000005', '00c0000001']);
  });

  it('repeats once for an endless 6Cxx, and never repeats a PIN', async () => {
    const { piv, sent } = await cardAnswering('6c10', '6c10', '6c10');
    await expect(piv.getObject(OBJECTS.chuid)).rejects.toMatchObject({ code: 'CardRefused', status: 0x6c10 });
    await expect(piv.verifyPin(FACTORY_PIN)).rejects.toMatchObject({ code: 'CardRefused' });
    expect(sent).toHaveLength(4);
  });

  it.each([0, 1, 256, 60_000])('gives up on an endless 61xx with %i bytes a piece', async (size) => {
    const transport = scriptedTransport(() => Buffer.concat([Buffer.alloc(size), hex('6100')]));
    await expect(exchange(transport, READ)).rejects.toMatchObject(BAD_DATA);
    expect(transport.sent.length).toBeLessThanOrEqual(256);
    expect(transport.sent.length * size).toBeLessThan(65_536);
  });
});

describe('odd cards', () => {
  it('finds no PIV applet with one command', async () => {
    const transport = scriptedTransport(['6a82']);
    expect(await PivCard.select(transport)).toBeUndefined();
  });

  it("reads a NEO's counts, and keeps it out of the management applet", async () => {
    const { piv } = await cardAnswering('6302', '6301', '0100049000');
    expect(await piv.pinTries()).toBe(2);
    await expect(piv.verifyPin('000000')).rejects.toMatchObject({ code: 'WrongPin', triesLeft: 1 });
    expect(await piv.deviceInfo()).toBeUndefined();
  });

  it('returns to PIV from a card without the OTP applet', async () => {
    const { piv, sent } = await cardAnswering('6d00', '6a82', '9000');
    expect(await piv.serial()).toBeUndefined();
    expect(sent.at(-1)).toBe(sent[0]);
  });

  it('does not believe a card that accepts a management key without knowing it', async () => {
    const { piv } = await cardAnswering(
      '6d00',
      '7c0a 8008 0011223344556677 9000',
      '7c0a 8208 0011223344556677 9000',
    );
    await expect(piv.authenticate(FACTORY_MANAGEMENT_KEY)).rejects.toThrow(/could not prove/);
  });

  it('gives up on a PIN that never blocks', async () => {
    const piv = await PivCard.select(scriptedTransport(([, ins]) => (ins === 0xa4 ? '9000' : '63c3')));
    await expect(piv.reset()).rejects.toThrow(/never runs out/);
  });
});

describe('economy', () => {
  it('spends no try on what cannot be a PIN, and does not repeat it in the message', async () => {
    const { piv, sent } = await cardAnswering();
    for (const attempt of [
      piv.verifyPin(''),
      piv.verifyPin('987654321'),
      piv.changePin(FACTORY_PIN, '98765'),
    ]) {
      await expect(attempt).rejects.toMatchObject({ code: 'BadPin', message: 'a PIN has 6 to 8 characters' });
    }
    await expect(piv.setRetries(0, 256)).rejects.toMatchObject({ code: 'BadRetryCount' });
    expect(sent).toHaveLength(1);
  });

  it('asks for the version once, and tries no management key of the wrong length', async () => {
    const { piv, sent } = await openCard();
    await piv.version();
    await piv.version();
    expect(await piv.authenticate(Buffer.alloc(16))).toBe(false);
    expect(sent.slice(1)).toEqual(['00fd000000', '00f7009b00']);
  });
});

describe('a damaged reply gives a result or our own error', () => {
  const { publicKey } = EcPrivateKey.generate('nistp256', seededRandom('peer'));
  const CALLS = {
    version: [],
    serial: [],
    deviceInfo: [],
    pinTries: [],
    verifyPin: [FACTORY_PIN],
    pinMetadata: ['pin'],
    managementKeyMetadata: [],
    keyMetadata: [0x9e],
    authenticate: [FACTORY_MANAGEMENT_KEY, (size) => Buffer.alloc(size)],
    generateKey: [0x9a, 'nistp256'],
    sign: [0x9e, ecToKeyObject(publicKey), hex('00')],
    ecdh: [0x9e, publicKey],
    attest: [0x9e],
    getObject: [OBJECTS.attestationCertificate],
  };

  async function honestReplies(method) {
    const { piv, transport } = await openAsManager({ firmware: '5.7.4' });
    await piv.generateKey(0x9e, 'nistp256');
    const replies = [];
    const { transmit } = transport;
    transport.transmit = async (command) => replies[replies.push(await transmit(command)) - 1];
    await piv[method](...CALLS[method]);
    return replies;
  }

  /** Damages the data and keeps the status, or damages the whole. */
  const spoil = (reply) =>
    reply.length > 2
      ? fc.oneof(
          damaged(reply),
          damaged(reply.subarray(0, -2)).map((data) => Buffer.concat([data, reply.subarray(-2)])),
        )
      : damaged(reply);

  it.each(Object.keys(CALLS))('%s', async (method) => {
    const replies = await honestReplies(method);
    const spoilt = fc
      .nat(replies.length - 1)
      .chain((index) => spoil(replies[index]).map((reply) => replies.with(index, reply)));
    let refused = 0;
    await fc.assert(
      fc.asyncProperty(spoilt, async (script) => {
        const { piv } = await cardAnswering(...script, ...Array(4).fill('6f00'));
        await piv[method](...CALLS[method]).catch((error) => {
          expect(error).toBeInstanceOf(KbmError);
          refused++;
        });
      }),
      { numRuns: 200 },
    );
    expect(refused).toBeGreaterThan(0);
  });
});
