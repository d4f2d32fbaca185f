import { createPublicKey, sign, X509Certificate } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { buildCertificate, x509 } from '../../src/common/crypto/certificate-builder.js';
import { EcPrivateKey } from '../../src/common/crypto/ec.js';
import { normalizeDn, readAttestation, sameDn, verifyAttestation } from '../../src/protocol/attestation.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { seededRandom } from '../support/random.js';

const NOW = new Date('2026-01-01');
const random = seededRandom('attestation');
const yubico = (arc, hex, critical = false) =>
  new x509.Extension(`1.3.6.1.4.1.41482.${arc}`, critical, Buffer.from(hex, 'hex'));
const ca = (pathLength?) => new x509.BasicConstraintsExtension(true, pathLength, true);
const notCa = new x509.BasicConstraintsExtension(false);
const signingOnly = new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature);
const [firmware, serial, policy] = [
  yubico('3.3', '050403'),
  yubico('3.7', '020400f00f14'),
  yubico('3.8', '0203'),
];
const F9 = 'Yubico PIV Attestation';

async function issue(name, issuer, extensions, fields = {}) {
  const key = EcPrivateKey.generate('nistp256', random).toKeyObject();
  const der = await buildCertificate({
    subject: [{ CN: [name] }],
    issuer: issuer && new x509.X509Certificate(issuer.der).subjectName,
    publicKey: createPublicKey(key),
    notBefore: new Date('2020-01-01'),
    notAfter: new Date('2040-01-01'),
    extensions,
    sign: (data) => sign('sha256', data, issuer?.key ?? key),
    random,
    ...fields,
  });
  return { key, der, certificate: new X509Certificate(der) };
}

const attest = (f9, extensions = [firmware, serial, policy]) =>
  issue('YubiKey PIV Attestation 9e', f9, extensions);

async function verifyUnder(f9, authorities, extensions?) {
  const slot = await attest(f9, extensions);
  return verifyAttestation(
    { slot: slot.der, f9: f9.der },
    authorities.map(({ certificate }) => certificate),
    NOW,
  );
}

const refusal = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });
const expectUntrusted = (attempt, text) =>
  expect(attempt).rejects.toThrow(refusal('UntrustedAttestation', text));

const root = await issue('Yubico Example Root', undefined, [ca()]);
const f9 = await issue(F9, root, [firmware, ca(0)]);

describe('the chain', () => {
  it('gives the facts and the names above F9', async () => {
    const middle = await issue('Middle, Inc.', root, [ca(1)]);
    const lower = await issue(F9, middle, [firmware, ca(0)]);
    expect(await verifyUnder(lower, [root, middle, root])).toMatchObject({
      serial: 15732500,
      firmware: '5.4.3',
      slot: '9e',
      pinPolicy: 'once',
      touchPolicy: 'cached',
      caNames: ['CN=Middle\\, Inc.', 'CN=Yubico Example Root'],
    });
    expect((await verifyUnder(lower, [middle])).caNames).toHaveLength(1);
    await expectUntrusted(verifyUnder(lower, [root]), 'no trusted authority');
  });

  it("takes an F9 of the operator's own, if it is a CA", async () => {
    const own = await issue('Fleet CA', undefined, [ca()]);
    expect((await verifyUnder(await issue('card 7', own, [ca(0)]), [own])).caNames).toEqual(['CN=Fleet CA']);
    await expectUntrusted(verifyUnder(await issue('card 7', own, []), [own]), 'not that of a CA');
  });

  it('goes by signature, not by name', async () => {
    const impostor = await issue('Yubico Example Root', undefined, [ca()]);
    await expectUntrusted(verifyUnder(f9, [impostor]), 'no trusted authority');
    expect((await verifyUnder(f9, [impostor, root])).slot).toBe('9e');
  });

  it('refuses a slot certificate as issuer, even if its F9 is trusted', async () => {
    await expectUntrusted(verifyUnder(await attest(f9), [root, f9]), 'is a slot certificate');
  });

  it.each([
    ['says it is no CA', F9, [firmware, notCa], 'not that of a CA'],
    ['may not sign certificates', F9, [firmware, ca(0), signingOnly], 'not that of a CA'],
    ['has only the name of one', F9, [], 'not that of a CA'],
    ['is a FIDO leaf', 'Yubico U2F EE Serial 1', [firmware], 'not that of a CA'],
    ['is for OpenPGP', 'YubiKey OPGP Attestation', [ca(0), yubico('5.3', '050403')], 'not issued for PIV'],
    ["carries a slot's policy", F9, [firmware, policy], 'is a slot certificate'],
    ['has an unknown critical extension', F9, [firmware, yubico('9', '00', true)], 'critical extension'],
  ])('refuses an F9 that %s', async (_, name, extensions, reason) => {
    await expectUntrusted(verifyUnder(await issue(name, root, extensions), [root]), reason);
  });

  it.each([[[]], [[notCa]], [[ca(), signingOnly]]])(
    'refuses an authority that is no CA (%#)',
    async (extensions) => {
      const leaf = await issue('leaf', undefined, extensions);
      await expectUntrusted(verifyUnder(await issue(F9, leaf, [firmware, ca(0)]), [leaf]), 'is not a CA');
    },
  );

  it('excuses a path length of 0 only in a root, and only for a factory F9', async () => {
    const [oldRoot, middle] = [await issue('old', undefined, [ca(0)]), await issue('middle', root, [ca(0)])];
    expect((await verifyUnder(await issue(F9, oldRoot, [firmware]), [oldRoot])).caNames).toEqual(['CN=old']);
    await expectUntrusted(verifyUnder(await issue('own', oldRoot, [ca()]), [oldRoot]), 'may not certify');
    await expectUntrusted(
      verifyUnder(await issue(F9, middle, [firmware]), [root, middle]),
      'may not certify',
    );
  });

  it('minds the dates of F9 and of the authority', async () => {
    const future = await issue(F9, root, [firmware], { notBefore: new Date('2030-01-01') });
    await expectUntrusted(verifyUnder(future, [root]), 'not valid until 2030');
    const expired = await issue('expired', undefined, [ca()], { notAfter: new Date('2021-01-01') });
    await expectUntrusted(verifyUnder(await issue(F9, expired, [firmware]), [expired]), 'expired on 2021');
  });
});

describe('bad input', () => {
  it.each([
    [[serial, policy], 'no firmware'],
    [[firmware, serial], 'no PIN and touch policy'],
    [[firmware, policy, yubico('3.7', '0201ff')], 'serial number is malformed'],
    [[firmware, policy, yubico('3.7', '00f00f14')], 'serial number is malformed'],
    [[firmware, policy, serial, yubico('3.7', '020101')], 'not a well-formed'],
  ])('names what is wrong with the extensions (%#)', async (extensions, reason) => {
    await expect(verifyUnder(f9, [root], extensions)).rejects.toThrow(refusal('BadAttestation', reason));
  });

  it('refuses other certificates, trailing data and huge input', async () => {
    const trailing = Buffer.concat([(await attest(f9)).der, Buffer.of(0)]);
    expect(() => readAttestation(f9.der)).toThrow(refusal('BadAttestation', 'names no slot'));
    expect(() => readAttestation(trailing)).toThrow(refusal('BadAttestation', 'not a well-formed'));
    expect(() => readAttestation(Buffer.alloc(1 << 20, 0x30))).toThrow(refusal('BadAttestation', 'is over'));
  });

  it.each(['slot', 'f9'])('never believes other facts from a damaged %s certificate', async (which) => {
    const pair = { slot: (await attest(f9)).der, f9: f9.der };
    const verify = (der) => {
      const facts = verifyAttestation(der, [root.certificate], NOW);
      return { ...facts, publicKey: facts.publicKey.export({ format: 'jwk' }) };
    };
    const truth = verify(pair);
    const property = fc.asyncProperty(mutationsOf(pair[which]), async (mutated) => {
      const codes = ['BadAttestation', 'UntrustedAttestation'];
      expect([undefined, truth]).toContainEqual(
        await unlessRefused(codes, () => verify({ ...pair, [which]: mutated })),
      );
    });
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });
});

describe('distinguished names', () => {
  it.each([
    'o = example\\, inc. , cn = ZOË  ca',
    '/O=Example, Inc./CN=Zoë CA',
    'subject=O = "Example, Inc.", CN = Zo\\C3\\AB CA',
    'O=Example\\2C Inc.\r\ncommonName=Zoë CA\r\n',
  ])('%j is the same name', (spelling) => {
    expect(sameDn(spelling, 'CN=Zoë CA,O=Example\\, Inc.')).toBe(true);
  });

  it.each(['CN=a', 'CN=b,O=a', 'CN=a\\,O=b', 'CN="a,O=b"', 'CN=a,O=b,C=SE', ''])(
    '%j is another name',
    (other) => {
      expect(sameDn(other, 'CN=a,O=b')).toBe(false);
    },
  );

  it('takes a bare name for a CN', () => {
    expect(sameDn('Example Root 1', 'CN=example root 1')).toBe(true);
  });

  it('can be stored normalized', () => {
    const names = fc.string({ unit: fc.constantFrom(...'aB1 ,=+/\\"\n', 'cn=', ',o=') });
    fc.assert(
      fc.property(names, (name) => sameDn(name, normalizeDn(name))),
      { seed: 1, numRuns: 2000 },
    );
  });
});
