import { diffieHellman, generateKeyPairSync, verify } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { EcPrivateKey, ecToKeyObject } from '../../src/common/crypto/ec.js';
import { encryptBlock } from '../../src/piv/algorithms.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN, FACTORY_PUK } from '../../src/piv/defaults.js';
import { INS } from '../../src/piv/instructions.js';
import { OBJECTS } from '../../src/piv/objects.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { hex, openAsManager, openCard } from '../support/cards.js';
import { bytes, damaged } from '../support/damaged-bytes.js';

const DATA = Buffer.from('data');
const SELECT_PIV = '00a4040005a000000308';
const PEER = EcPrivateKey.generate('nistp256').publicKey;

/** The status word, or the code of any other failure. */
const outcome = (promise) =>
  promise.then(
    () => '9000',
    (error) => error.status?.toString(16) ?? error.code,
  );

describe('the management key', () => {
  it('guards every write', async () => {
    const { piv, send, card } = await openCard({ firmware: '5.7.4' });
    const before = card.toJSON();
    await piv.verifyPin(FACTORY_PIN);
    expect([
      await outcome(piv.generateKey(0x9a, 'nistp256')),
      await outcome(piv.putObject(OBJECTS.chuid, DATA)),
      await outcome(piv.setRetries(5, 5)),
      await outcome(piv.setManagementKey({ algorithm: 'aes128', key: Buffer.alloc(16) })),
      await send(`00fe119a22 0620 ${'01'.repeat(32)}`),
      await send('00f6fff9'),
    ]).toEqual(Array(6).fill('6982'));
    expect(card.toJSON()).toEqual(before);
  });

  it.each([
    ['3des', 24],
    ['aes128', 16],
    ['aes192', 24],
    ['aes256', 32],
  ])('can be %s, and a failed attempt ends the authentication', async (algorithm, size) => {
    const { piv } = await openAsManager();
    const key = Buffer.alloc(size, 'some key.');
    await piv.setManagementKey({ algorithm, key });
    expect(await piv.managementKeyMetadata()).toMatchObject({ algorithm, isDefault: false });
    expect(await piv.authenticate(key)).toBe(true);
    expect(await piv.authenticate(Buffer.alloc(size))).toBe(false);
    expect(await outcome(piv.putObject(OBJECTS.chuid, DATA))).toBe('6982');
  });

  it('cannot be AES before 5.4', async () => {
    const { piv } = await openAsManager({ firmware: '5.2.7' });
    expect(await outcome(piv.setManagementKey({ algorithm: 'aes128', key: Buffer.alloc(16) }))).toBe('6a80');
  });

  it("takes pivy's one-way form, once for each challenge, and only in its own algorithm", async () => {
    const { piv, send } = await openCard();
    expect(await send('00870a9b04 7c028100')).toBe('6a80');
    const challenge = hex((await send('0087039b04 7c028100')).slice(8, -4));
    const response = encryptBlock({ algorithm: '3des', key: FACTORY_MANAGEMENT_KEY }, challenge).toString(
      'hex',
    );
    expect(await send(`0087039b0c 7c0a8208 ${response}`)).toBe('9000');
    expect(await outcome(piv.putObject(OBJECTS.chuid, DATA))).toBe('9000');
    expect(await send(`0087039b0c 7c0a8208 ${response}`)).toBe('6982');
  });

  it('is not enough to set the retry counts, which revives a blocked PUK', async () => {
    const { piv } = await openAsManager();
    await piv.blockPuk();
    await piv.changePin(FACTORY_PIN, '654321');
    expect(await outcome(piv.setRetries(5, 6))).toBe('6982');
    await piv.verifyPin('654321');
    await piv.setRetries(5, 6);
    expect(await piv.pinMetadata('pin')).toEqual({ isDefault: true, triesAllowed: 5, triesLeft: 5 });
    expect(await piv.pinMetadata('puk')).toEqual({ isDefault: true, triesAllowed: 6, triesLeft: 6 });
  });
});

describe('the PIN', () => {
  it('refuses the right value once blocked, until the PUK sets a new one', async () => {
    const { piv, send } = await openCard();
    const codes = [];
    for (const pin of ['000000', '000000', '000000', FACTORY_PIN])
      codes.push(await outcome(piv.verifyPin(pin)));
    expect(codes).toEqual(['WrongPin', 'WrongPin', 'PinBlocked', 'PinBlocked']);
    expect(await send('00fb0000')).toBe('6985');
    expect(await outcome(piv.resetRetryCounter('00000000', '654321'))).toBe('WrongPuk');
    await piv.resetRetryCounter(FACTORY_PUK, '654321');
    expect(await outcome(piv.verifyPin('654321'))).toBe('9000');
  });

  it.each([
    ['a wrong PIN', '0020008008 303030303030ffff'],
    ['logging out', '0020ff80'],
    ['another applet', '00a4040008 a000000527471117'],
  ])('guards the printed information, and is forgotten after %s', async (_, command) => {
    const { piv, send } = await openAsManager();
    await piv.putObject(OBJECTS.printedInformation, DATA);
    await piv.verifyPin(FACTORY_PIN);
    await send(SELECT_PIV);
    expect(await piv.getObject(OBJECTS.printedInformation)).toEqual(DATA);
    await send(command);
    await send(SELECT_PIV);
    expect(await outcome(piv.getObject(OBJECTS.printedInformation))).toBe('6982');
  });

  it('is needed for each use of slot 9c', async () => {
    const { piv } = await openAsManager({ strictPinAlways: false });
    await piv.generateKey(0x9c, 'nistp256');
    await piv.verifyPin(FACTORY_PIN);
    expect([await outcome(piv.ecdh(0x9c, PEER)), await outcome(piv.ecdh(0x9c, PEER))]).toEqual([
      '9000',
      '6982',
    ]);
  });

  it.each(['11111111', '12345678', 'password', 'my-entry'])(
    'cannot become %s under PIN complexity',
    async (pin) => {
      const strict = await openCard({ firmware: '5.7.1', pinComplexity: true, blocklist: ['my-entry'] });
      expect(await outcome(strict.piv.changePin(FACTORY_PIN, pin))).toBe('PinRefused');
      expect(await outcome(strict.piv.changePin(FACTORY_PIN, '80457213'))).toBe('9000');
      const lax = await openCard({ firmware: '5.7.1' });
      expect(await outcome(lax.piv.changePin(FACTORY_PIN, pin))).toBe('9000');
    },
  );
});

describe('keys and storage', () => {
  it('never uses the attestation key for anything else', async () => {
    const { piv } = await openAsManager();
    expect(await outcome(piv.sign(0xf9, ecToKeyObject(PEER), DATA))).toBe('6a86');
  });

  it('has the 25519 keys from 5.7 on', async () => {
    expect(await (await openAsManager()).send('0047009e05 ac038001e0')).toBe('6a80');
    const { piv, send } = await openAsManager({ firmware: '5.7.1' });
    const result = async (command) => hex((await send(command)).slice(8, -4));
    await send('0047009e05 ac038001e0');
    const signature = await result(`0087e09e0a 7c08 8200 8104 ${DATA.toString('hex')}`);
    expect(verify(null, DATA, (await piv.keyMetadata(0x9e)).publicKey, signature)).toBe(true);

    await send('0047009e05 ac038001e1');
    const { privateKey, publicKey } = generateKeyPairSync('x25519', {
      publicKeyEncoding: { type: 'spki', format: 'der' },
    });
    const secret = await result(`0087e19e26 7c24 8200 8520 ${publicKey.subarray(-32).toString('hex')}`);
    expect(secret).toEqual(diffieHellman({ privateKey, publicKey: (await piv.keyMetadata(0x9e)).publicKey }));
  });

  it('fills up, and an empty write deletes', async () => {
    const { piv } = await openAsManager();
    const put = (index, size) => outcome(piv.putObject(0x5f0000 + index, Buffer.alloc(size)));
    expect(await put(0, 3053)).toBe('6a84');
    for (let index = 0; index < 16; index++) expect(await put(index, 3052)).toBe('9000');
    expect([await put(16, 3052), await put(0, 0), await put(16, 3052)]).toEqual(['6a84', '9000', '9000']);
    expect(await piv.getObject(0x5f0000)).toBeUndefined();
  });

  it('answers any command with a status word, and keeps a state that loads', async () => {
    const { card, piv, sent, transport } = await openAsManager({ firmware: '5.7.4' });
    await piv.generateKey(0x9e, 'nistp256', { pinPolicy: 'never', touchPolicy: 'cached' });
    await piv.ecdh(0x9e, PEER);
    await piv.sign(0x9e, ecToKeyObject(PEER), DATA);
    await piv.putObject(OBJECTS.attestationCertificate, hex('70023000'));
    expect(await piv.attest(0x9e)).toBeUndefined();
    await piv.changePuk(FACTORY_PUK, '87654321');
    const mutated = fc.constantFrom(...sent.slice(4).map(hex)).chain(damaged);
    const invented = fc
      .tuple(fc.constantFrom(...Object.values(INS)), bytes(2), bytes(1, 40))
      .map(([ins, parameters, data]) => Buffer.of(0, ins, ...parameters, data.length, ...data));
    await fc.assert(
      fc.asyncProperty(fc.oneof(mutated, invented), async (command) => {
        expect((await transport.transmit(command)).toString('hex')).toMatch(/(9000|6...)$/);
      }),
      { numRuns: 1000 },
    );
    expect(VirtualCard.fromJSON(card.toJSON()).toJSON()).toEqual(card.toJSON());
  });
});

describe('quirks', () => {
  const generated = (slot, policy) => (opened) => opened.piv.generateKey(slot, 'nistp256', policy);
  const verified = ({ piv }) => piv.verifyPin(FACTORY_PIN);
  const sending = (command) => (opened) => opened.send(command);
  const agreeing =
    (slot, peer = PEER) =>
    (opened) =>
      outcome(opened.piv.ecdh(slot, peer));
  const query = sending('00200080');
  const wrongPin = sending('0020008008 303030303030ffff');
  const offCurve = { curve: 'nistp256', point: Buffer.alloc(65, 4) };
  const attestsSerial = async ({ piv }) => (await piv.attest(0x9a)).includes(hex('2b0601040182c40a0307'));
  const f9IsCa = async ({ piv }) =>
    (await piv.getObject(OBJECTS.attestationCertificate)).includes(hex('0603551d13'));
  const simplePin = ({ piv }) => outcome(piv.changePin(FACTORY_PIN, '11111111'));

  // The quirk, its other value, the steps, and what the last step gives by default and with that value.
  it.each([
    ['touched', false, [generated(0x9e, { touchPolicy: 'always' }), agreeing(0x9e)], '9000', '6982'],
    ['f9BasicConstraints', false, [f9IsCa], true, false],
    ['blockedQueryStatus', 0x63c0, [wrongPin, wrongPin, wrongPin, query], '6983', '63c0'],
    ['queryShowsVerified', false, [verified, query], '9000', '63c3'],
    ['reselectKeepsManagement', true, [sending(SELECT_PIV), sending('00f6ff9a')], '6982', '6a88'],
    ['strictPinAlways', false, [generated(0x9c), verified, query, agreeing(0x9c)], '6982', '9000'],
    ['emptySlotStatus', 0x6a88, [agreeing(0x9e)], '6a80', '6a88'],
    [
      'wrongAlgorithmStatus',
      0x6a86,
      [generated(0x9e), agreeing(0x9e, { ...PEER, curve: 'nistp384' })],
      '6a80',
      '6a86',
    ],
    ['badPointStatus', 0x6f00, [generated(0x9e), agreeing(0x9e, offCurve)], '6a80', '6f00'],
    ['absentProtectedStatus', 0x6a82, [sending('00cb3fff05 5c035fc109')], '6982', '6a82'],
    ['unapprovedFipsStatus', 0x6982, [sending('0047009a05 ac03800111')], '6985', '6982'],
    ['refusedPinCostsTry', true, [simplePin, query], '63c3', '63c2'],
    ['attestsHiddenSerial', true, [generated(0x9a), attestsSerial], false, true],
  ])('%s', async (name, value, steps, ...expected) => {
    const firmware = name === 'unapprovedFipsStatus' ? '5.7-fips' : '5.7.4';
    const results = [];
    for (const quirk of [{}, { [name]: value }]) {
      const opened = await openAsManager({ firmware, pinComplexity: true, hiddenSerial: true, ...quirk });
      for (const step of steps.slice(0, -1)) await step(opened);
      results.push(await steps.at(-1)(opened));
    }
    expect(results).toEqual(expected);
  });
});
