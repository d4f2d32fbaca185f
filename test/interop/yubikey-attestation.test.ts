import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { parsePem } from '../../src/common/crypto/pem.js';
import { readAttestation, verifyAttestation } from '../../src/protocol/attestation.js';
import { describeNeeding, interopData } from '../support/needs.js';

const read = (file) => readFileSync(interopData('yubikey-attestation', file));
const bundle = (...files) =>
  files.flatMap((file) => parsePem(read(file)).map(({ der }) => new X509Certificate(der)));
const derOf = (pair) => ({ slot: bundle(pair.slotCert)[0].raw, f9: bundle(pair.f9Cert)[0].raw });
const NOW = new Date('2026-01-01');

describeNeeding(['interop-data'], 'attestations by real YubiKeys', () => {
  const { cas, pairs } = JSON.parse(read('manifest.json').toString());
  const authorities = bundle(...cas.map(({ file }) => file));
  const genuine = pairs.filter(({ chain }) => chain.signaturesReachYubicoRoot);
  const pair = (prefix) => derOf(pairs.find(({ id }) => id.startsWith(prefix)));

  it('are 17, of which 16 are genuine', () => {
    expect([pairs.length, genuine.length]).toEqual([17, 16]);
  });

  it.each(genuine)('$id verifies, with the bundle in either order', (entry) => {
    const { serial, firmware, slot, pinPolicy, touchPolicy } = entry.expected;
    const facts = { serial, firmware, slot, pinPolicy, touchPolicy };
    for (const order of [authorities, authorities.toReversed()]) {
      const verified = verifyAttestation(derOf(entry), order, NOW);
      expect(verified).toMatchObject({ ...facts, caNames: entry.chain.path.slice(2) });
      expect(verified.publicKey.equals(bundle(entry.slotCert)[0].publicKey)).toBe(true);
    }
    expect(readAttestation(derOf(entry).slot)).toMatchObject(facts);
    expect(() => verifyAttestation(derOf(entry), [], NOW)).toThrow('no trusted authority');
  });

  it('the one with a replaced F9 is refused, also while it was in date', () => {
    for (const now of [NOW, new Date('2022-01-01')]) {
      expect(() => verifyAttestation(pair('4.4.5-10231423-9a-custom'), authorities, now)).toThrow(
        expect.objectContaining({ code: 'UntrustedAttestation' }),
      );
    }
  });

  it("another card's F9 is refused, although its name is the same", () => {
    const mixed = { slot: pair('5.4.3').slot, f9: pair('5.2.7').f9 };
    expect(() => verifyAttestation(mixed, authorities, NOW)).toThrow('not signed by this F9');
  });

  it('the first issue of the PIV root is enough', () => {
    expect(verifyAttestation(pair('5.4.3'), bundle('ca/piv-attestation-ca-old.pem'), NOW).firmware).toBe(
      '5.4.3',
    );
  });

  it('5.7.4 with the root alone says that the intermediates are missing', () => {
    expect(() => verifyAttestation(pair('5.7.4'), bundle('ca/yubico-ca-1.pem'), NOW)).toThrow(
      expect.objectContaining({ hint: expect.stringContaining('intermediates') }),
    );
  });

  it("neither a slot certificate nor any of Yubico's CAs passes for F9", () => {
    const { slot } = pair('5.4.3');
    expect(() => verifyAttestation({ slot, f9: slot }, authorities, NOW)).toThrow('is a slot certificate');
    for (const { raw } of authorities) {
      expect(() => verifyAttestation({ slot, f9: raw }, authorities, NOW)).toThrow('not issued for PIV');
    }
  });
});
