import { verify, X509Certificate } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { EcPrivateKey, ecFromKeyObject, ecToKeyObject } from '../../src/common/crypto/ec.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN, FACTORY_PUK } from '../../src/piv/defaults.js';
import { atLeast, formatFirmware } from '../../src/piv/firmware.js';
import { OBJECTS, parseCertificateObject } from '../../src/piv/objects.js';
import { parseModel, PROFILES } from '../../src/vcard/model.js';
import { openAsManager, openCard } from '../support/cards.js';

const MESSAGE = Buffer.from('message');
const NEEDS_AUTHENTICATION = { code: 'CardRefused', status: 0x6982 };

describe.each(PROFILES.filter((name) => !name.endsWith('fips')))('firmware %s', (firmware) => {
  const from = (major, minor) => atLeast(parseModel(firmware).firmware, major, minor);

  it('tells its identity, and is back in PIV afterwards', async () => {
    const { piv } = await openCard({ firmware, serial: 0xfedcba98 });
    expect(formatFirmware(await piv.version())).toBe(firmware);
    expect(await piv.serial()).toBe(0xfedcba98);
    expect(await piv.deviceInfo()).toMatchObject({ serial: 0xfedcba98, fipsCapable: false });
    expect(await piv.pinTries()).toBe(3);
    const factory = { isDefault: true, triesAllowed: 3, triesLeft: 3 };
    expect(await piv.pinMetadata('puk')).toEqual(from(5, 3) ? factory : undefined);
  });

  it('can hide its serial', async () => {
    const { piv } = await openCard({ firmware, hiddenSerial: true });
    expect(await piv.serial()).toBeUndefined();
    expect((await piv.deviceInfo()).serial).toBeUndefined();
    expect(await piv.pinTries()).toBe(3);
  });

  it.each([
    ['nistp256', 'sha256'],
    ['nistp384', 'sha384'],
  ])('signs and agrees on %s, with the PIN where the slot needs it', async (curve, hash) => {
    const { piv, replug } = await openAsManager({ firmware });
    const signer = ecToKeyObject(await piv.generateKey(0x9e, curve));
    const agreer = await piv.generateKey(0x9d, curve);
    await replug();
    expect(verify(hash, MESSAGE, signer, await piv.sign(0x9e, signer, MESSAGE))).toBe(true);
    const peer = EcPrivateKey.generate(curve);
    await expect(piv.ecdh(0x9d, peer.publicKey)).rejects.toMatchObject(NEEDS_AUTHENTICATION);
    await piv.verifyPin(FACTORY_PIN);
    expect(await piv.ecdh(0x9d, peer.publicKey)).toEqual(peer.sharedSecret(agreer));
    await replug();
    await expect(piv.ecdh(0x9d, peer.publicKey)).rejects.toMatchObject(NEEDS_AUTHENTICATION);
    await expect(piv.generateKey(0x9d, curve)).rejects.toMatchObject(NEEDS_AUTHENTICATION);
  });

  it('attests under its test CA from 4.3 on', async () => {
    const { piv, card } = await openAsManager({ firmware });
    expect(await piv.attest(0x9a)).toBeUndefined();
    const key = await piv.generateKey(0x9a, 'nistp256');
    const der = await piv.attest(0x9a);
    expect(der !== undefined).toBe(from(4, 3));
    if (!der) return;
    const slot = new X509Certificate(der);
    const f9 = new X509Certificate(
      parseCertificateObject(await piv.getObject(OBJECTS.attestationCertificate)),
    );
    const ca = new X509Certificate(card.attestationCa);
    expect(ecFromKeyObject(slot.publicKey)).toEqual(key);
    expect([slot.verify(f9.publicKey), f9.verify(ca.publicKey), slot.verify(ca.publicKey)]).toEqual([
      true,
      true,
      false,
    ]);
    expect(ca.subject).toContain('TEST CA');
  });

  it('gives up all three factory secrets, and a reset brings them back', async () => {
    const { piv, replug } = await openAsManager({ firmware });
    const key = Buffer.alloc(24, 'another key');
    await piv.verifyPin(FACTORY_PIN);
    await piv.setRetries(20, 17);
    await piv.generateKey(0x9a, 'nistp256');
    await piv.changePin(FACTORY_PIN, 'n3w-pin!');
    await piv.blockPuk();
    await piv.setManagementKey({ algorithm: from(5, 4) ? 'aes192' : '3des', key });
    await piv.putObject(OBJECTS.chuid, MESSAGE);
    await replug();
    await expect(piv.verifyPin(FACTORY_PIN)).rejects.toMatchObject({ code: 'WrongPin', triesLeft: 15 });
    await expect(piv.resetRetryCounter(FACTORY_PUK, '654321')).rejects.toMatchObject({ code: 'PukBlocked' });
    expect(await piv.authenticate(FACTORY_MANAGEMENT_KEY)).toBe(false);
    expect(await piv.authenticate(key)).toBe(true);
    await piv.verifyPin('n3w-pin!');

    await piv.reset();
    expect(await piv.pinTries()).toBe(3);
    expect(await piv.getObject(OBJECTS.chuid)).toBeUndefined();
    expect(await piv.attest(0x9a)).toBeUndefined();
    expect((await piv.getObject(OBJECTS.attestationCertificate)) !== undefined).toBe(from(4, 3));
    await expect(piv.putObject(OBJECTS.chuid, MESSAGE)).rejects.toMatchObject(NEEDS_AUTHENTICATION);
    await piv.changePuk(FACTORY_PUK, '87654321');
    await piv.verifyPin(FACTORY_PIN);
    expect(await piv.authenticate(FACTORY_MANAGEMENT_KEY)).toBe(true);
  });
});

it.each(['5.7.4-fips', '5.7-fips', '5.7 FIPS'])(
  '%s makes keys once approved, and none without a PIN',
  async (firmware) => {
    const { piv } = await openCard({ firmware });
    expect(await piv.deviceInfo()).toMatchObject({
      fipsCapable: true,
      fipsApproved: false,
      pinComplexity: true,
    });
    await piv.authenticate(FACTORY_MANAGEMENT_KEY);
    await expect(piv.generateKey(0x9e, 'nistp256')).rejects.toMatchObject({ status: 0x6985 });
    await expect(piv.changePin(FACTORY_PIN, '7391850')).rejects.toMatchObject({ code: 'PinRefused' });
    await piv.changePin(FACTORY_PIN, '73918502');
    await piv.changePuk(FACTORY_PUK, '20581937');
    const key = Buffer.alloc(24, 'another key');
    await expect(piv.setManagementKey({ algorithm: '3des', key })).rejects.toMatchObject({ status: 0x6a80 });
    await piv.setManagementKey({ algorithm: 'aes192', key });
    await expect(piv.generateKey(0x9e, 'nistp256', { pinPolicy: 'never' })).rejects.toMatchObject({
      status: 0x6a80,
    });
    await piv.generateKey(0x9e, 'nistp256');
    expect(await piv.keyMetadata(0x9e)).toMatchObject({ pinPolicy: 'once' });
    expect(await piv.deviceInfo()).toMatchObject({ fipsApproved: true });
  },
);
