// Loads x509, which is slow: import it with import().
import { sign } from 'node:crypto';
import { id_sha256WithRSAEncryption } from '@peculiar/asn1-rsa';
import { AsnIntegerBigIntConverter } from '@peculiar/asn1-schema';
import { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import { type Random, sha256 } from '../common/bytes.js';
import { buildCertificate, x509 } from '../common/crypto/certificate-builder.js';
import { EcPrivateKey, ecToKeyObject } from '../common/crypto/ec.js';
import { PIN_POLICIES, TOUCH_POLICIES } from '../piv/algorithms.js';
import { atLeast } from '../piv/firmware.js';
import { CERTIFICATE, OBJECTS, parseCertificateObject } from '../piv/objects.js';
import { parsePublicKey } from '../piv/public-key.js';
import { formatSlot, SLOTS } from '../piv/slots.js';
import { SW } from '../piv/status.js';
import { tlv } from '../piv/tlv.js';
import { randomScalar, signDigest } from './arithmetic.js';
import { type Chip, demand, Refusal } from './chip.js';
import { formFactor, type Model } from './model.js';
import { publicFields, rsaPrivateKey } from './slot-key.js';
import type { StoredKey } from './state.js';

/** Stands in for Yubico's CA. */
export interface TestCa {
  /** DER. */
  certificate: Buffer;
  /** The P-256 private key. */
  scalar: Buffer;
}

const YUBICO_ARC = '1.3.6.1.4.1.41482.3';
const EXTENSIONS = { firmware: 3, serial: 7, policy: 8, formFactor: 9, fips: 10 };
const FOREVER = new Date('9999-12-31T23:59:59Z');

function extension(name: keyof typeof EXTENSIONS, value: Iterable<number>): x509.Extension {
  return new x509.Extension(`${YUBICO_ARC}.${EXTENSIONS[name]}`, false, Uint8Array.from(value));
}

const derInteger = (value: bigint) => new Uint8Array(AsnIntegerBigIntConverter.toASN(value).toBER());
const publicKeyOf = (scalar: Buffer) => ecToKeyObject(new EcPrivateKey('nistp256', scalar).publicKey);
const parseCertificate = (der: Buffer) => new x509.X509Certificate(Uint8Array.from(der));

function signedBy(scalar: Buffer, random: Random) {
  return { random, sign: (data: Buffer) => signDigest('nistp256', scalar, sha256(data), random) };
}

export async function createTestCa(random: Random): Promise<TestCa> {
  const scalar = randomScalar('nistp256', random);
  const certificate = await buildCertificate({
    // The suffix tells the CAs in one bundle apart.
    subject: [
      { CN: [`kbm virtual card TEST CA ${random(4).toString('hex')}`] },
      { O: ['Not for production'] },
    ],
    publicKey: publicKeyOf(scalar),
    notBefore: new Date('2014-01-01T00:00:00Z'),
    notAfter: FOREVER,
    extensions: [
      new x509.BasicConstraintsExtension(true, 1, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
    ...signedBy(scalar, random),
  });
  return { certificate, scalar };
}

/** The name and dates that Yubico gives slot f9's certificate. */
function factoryFields({ firmware }: Model) {
  const [name, notBefore, notAfter] = atLeast(firmware, 5, 7, 4)
    ? ['YubiKey PIV Attestation', new Date('2024-12-01'), FOREVER]
    : ['Yubico PIV Attestation', new Date('2016-03-14'), new Date('2052-04-17')];
  return { subject: [{ CN: [name] }], notBefore, notAfter };
}

/** Gives a new card its attestation key and certificate. */
export async function installAttestation({ state, model, quirks, random }: Chip, ca: TestCa): Promise<void> {
  const scalar = randomScalar('nistp256', random);
  const extensions = [extension('firmware', model.firmware)];
  if (model.fips) extensions.push(extension('fips', derInteger(7n)));
  if (quirks.f9BasicConstraints) extensions.push(new x509.BasicConstraintsExtension(true, 0, true));
  const certificate = await buildCertificate({
    ...factoryFields(model),
    issuer: parseCertificate(ca.certificate).subjectName,
    publicKey: publicKeyOf(scalar),
    extensions,
    ...signedBy(ca.scalar, random),
  });
  state.keys[formatSlot(SLOTS.attestation)] = {
    algorithm: 'nistp256',
    secret: scalar.toString('hex'),
    pinPolicy: 'never',
    touchPolicy: 'never',
    origin: 'imported',
  };
  state.objects[OBJECTS.attestationCertificate.toString(16)] = tlv(CERTIFICATE.body, certificate).toString(
    'hex',
  );
  state.attestationCa = ca.certificate.toString('hex');
}

function slotExtensions({ state, model, quirks }: Chip, key: StoredKey): x509.Extension[] {
  const isSeries5 = atLeast(model.firmware, 5);
  const showsSerial = atLeast(model.firmware, 4, 4) && (!quirks.hiddenSerial || quirks.attestsHiddenSerial);
  return [
    extension('firmware', model.firmware),
    ...(showsSerial ? [extension('serial', derInteger(BigInt(state.serial)))] : []),
    extension('policy', [PIN_POLICIES[key.pinPolicy], TOUCH_POLICIES[key.touchPolicy]]),
    ...(isSeries5 ? [extension('formFactor', [formFactor(model)])] : []),
  ];
}

/** The management key can overwrite the object with anything. */
function inheritedFields(object: Buffer) {
  try {
    const { subjectName, notBefore, notAfter } = parseCertificate(parseCertificateObject(object));
    return { issuer: subjectName, notBefore, notAfter };
  } catch {
    throw new Refusal(SW.badData);
  }
}

function signedWithRsa(secret: Buffer, random: Random) {
  const key = rsaPrivateKey(secret);
  // The library's ready-made sha256WithRSAEncryption has the identifier of SHA-512/256.
  const algorithm = new AlgorithmIdentifier({ algorithm: id_sha256WithRSAEncryption, parameters: null });
  return { random, algorithm, sign: (data: Buffer) => sign('sha256', data, key) };
}

/** A new card's f9 key is P-256, which is quick to make. Yubico's is RSA, and one can be put in its place. */
export async function attestSlot(
  chip: Chip,
  slot: number,
  key: StoredKey,
  issuer: { key: StoredKey; object: Buffer },
): Promise<Buffer> {
  const isRsa = issuer.key.algorithm.startsWith('rsa');
  demand(isRsa || issuer.key.algorithm === 'nistp256', SW.badData);
  const secret = Buffer.from(issuer.key.secret, 'hex');
  return buildCertificate({
    subject: [{ CN: [`YubiKey PIV Attestation ${formatSlot(slot)}`] }],
    publicKey: parsePublicKey(key.algorithm, publicFields(key)),
    extensions: slotExtensions(chip, key),
    ...inheritedFields(issuer.object),
    ...(isRsa ? signedWithRsa : signedBy)(secret, chip.random),
  });
}
