// A YubiKey signs a certificate for each key that it generated, with the key in its slot F9. Its maker certified F9.
// The ASN.1 library is slow to load: import this with import() from commands that seldom need it.
import type { KeyObject, X509Certificate } from 'node:crypto';
import { KbmError } from '../common/errors.js';
import { printable } from '../common/text.js';
import { badAttestation, type Certificate, readCertificate } from './attestation-certificate.js';
import { formatDn } from './attestation-dn.js';

export { normalizeDn, sameDn } from './attestation-dn.js';

const FIRMWARE = '1.3.6.1.4.1.41482.3.3';
const SERIAL = '1.3.6.1.4.1.41482.3.7';
const POLICY = '1.3.6.1.4.1.41482.3.8';

const SLOT_SUBJECT = /(?:^|,)CN=YubiKey PIV Attestation ([0-9a-f]{2})(?:,|$)/i;
const FACTORY_F9_SUBJECT = /^CN=Yubi(co|Key) PIV Attestation$/;
const YUBICO_CA_SUBJECT = /^CN=Yubi(co|HSM) /;

const PIN_POLICIES = ['default', 'never', 'once', 'always', 'match-once', 'match-always'] as const;
const TOUCH_POLICIES = ['default', 'never', 'always', 'cached'] as const;

export interface AttestedKey {
  /** Early YubiKey 4s leave it out. */
  serial: number | null;
  firmware: string;
  /** In lower-case hex, such as "9a". */
  slot: string;
  pinPolicy: (typeof PIN_POLICIES)[number] | 'unknown';
  touchPolicy: (typeof TOUCH_POLICIES)[number] | 'unknown';
  publicKey: KeyObject;
}

export interface VerifiedAttestation extends AttestedKey {
  /** Subjects, from F9's issuer up as far as the authorities go. Compare them with `sameDn`. */
  caNames: string[];
}

const untrusted = (reason: string, hint?: string) =>
  new KbmError('UntrustedAttestation', `the attestation is not trusted: ${printable(reason)}`, { hint });

/** A DER INTEGER that fits 32 bits. */
function readSerial(der: Buffer): number {
  const digits = der.subarray(2);
  const isInteger = der[0] === 2 && der[1] === digits.length && digits.length >= 1 && digits.length <= 5;
  const serial = isInteger ? digits.readIntBE(0, digits.length) : -1;
  if (serial < 0 || serial > 0xffff_ffff)
    throw badAttestation("the slot certificate's serial number is malformed");
  return serial;
}

function factsOf({ subject, extensions, publicKey }: Certificate): AttestedKey {
  const slot = SLOT_SUBJECT.exec(subject)?.[1]?.toLowerCase();
  if (!slot)
    throw badAttestation(`the slot certificate names no slot: its subject is "${printable(subject)}"`);
  const [firmware, serial, policy] = [FIRMWARE, SERIAL, POLICY].map((id) => extensions.get(id));
  if (firmware?.length !== 3) throw badAttestation('the slot certificate has no firmware version');
  if (policy?.length !== 2) throw badAttestation('the slot certificate has no PIN and touch policy');
  return {
    serial: serial ? readSerial(serial) : null,
    firmware: firmware.join('.'),
    slot,
    pinPolicy: PIN_POLICIES[policy.readUInt8(0)] ?? 'unknown',
    touchPolicy: TOUCH_POLICIES[policy.readUInt8(1)] ?? 'unknown',
    publicKey,
  };
}

/** What a slot certificate claims. Anybody can write these values: decide nothing by them. Throws BadAttestation. */
export function readAttestation(slot: Buffer): AttestedKey {
  return factsOf(readCertificate('the slot certificate', slot));
}

/** Names are shared between cards, so only the signature tells. */
function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  return certificate.issuer === issuer.subject && certificate.verify(issuer.publicKey);
}

function dateProblem({ label, notBefore, notAfter }: Certificate, now: number): string | undefined {
  if (now < notBefore.getTime()) return `${label} is not valid until ${notBefore.toISOString()}`;
  return now > notAfter.getTime() ? `${label} expired on ${notAfter.toISOString()}` : undefined;
}

function signedProblem(certificate: Certificate, now: number): string | undefined {
  const { label, hasWeakSignature, unknownCriticalExtension } = certificate;
  if (hasWeakSignature) return `${label} is signed with a broken hash`;
  if (unknownCriticalExtension)
    return `${label} has the unknown critical extension ${unknownCriticalExtension}`;
  return dateProblem(certificate, now);
}

/** Every relaxation below is for these alone. */
function isFactoryF9({ subject, extensions }: Certificate): boolean {
  return FACTORY_F9_SUBJECT.test(subject) && extensions.has(FIRMWARE);
}

function f9Problem(f9: Certificate): string | undefined {
  // A slot's key signs whatever its owner likes, a forged attestation included.
  if (SLOT_SUBJECT.test(f9.subject) || f9.extensions.has(POLICY) || f9.extensions.has(SERIAL)) {
    return 'the F9 certificate is a slot certificate, which cannot issue others';
  }
  // Some genuine ones, up to firmware 5.2.4, have no basicConstraints.
  if (!(f9.isCa ?? isFactoryF9(f9)) || !f9.maySignCertificates)
    return 'the F9 certificate is not that of a CA';
  // Yubico's roots also vouch for FIDO, OpenPGP, secure channel and HSM keys.
  if (YUBICO_CA_SUBJECT.test(f9.issuer) && !isFactoryF9(f9)) {
    return 'the F9 certificate was not issued for PIV attestation';
  }
  return undefined;
}

function issuerProblem(issuer: Certificate, f9: Certificate, now: number): string | undefined {
  if (!issuer.isCa || !issuer.maySignCertificates) return `${issuer.label} is not a CA`;
  // Yubico's U2F root and the first issue of its PIV root have a path length of 0, and signed F9 certificates anyway.
  const isExcused = isFactoryF9(f9) && issuer.subject === issuer.issuer;
  if (issuer.pathLength === 0 && !isExcused) return `${issuer.label} may not certify another CA`;
  return dateProblem(issuer, now);
}

/** A bundle may hold two issues of one CA, and either will do. */
function findIssuer(f9: Certificate, authorities: readonly X509Certificate[], now: number): X509Certificate {
  let problem: string | undefined;
  for (const authority of authorities.filter((candidate) => isIssuedBy(f9.x509, candidate))) {
    problem = issuerProblem(readCertificate(`the authority "${f9.issuer}"`, authority.raw), f9, now);
    if (!problem) return authority;
  }
  if (problem) throw untrusted(problem);
  throw untrusted(
    `no trusted authority signed the F9 certificate, which names "${f9.issuer}" as its issuer`,
    "If you trust that authority, add its certificate to the attestation CA file. From firmware 5.7.4 on, the file needs Yubico's intermediates as well as its root.",
  );
}

function namesUpFrom(issuer: X509Certificate, authorities: readonly X509Certificate[]): string[] {
  // A Set visits what is added while it is walked, and each once, so cross-signed CAs cannot loop.
  const chain = new Set([issuer]);
  for (const link of chain) {
    if (link.subject === link.issuer) continue;
    for (const authority of authorities)
      if (authority.ca && isIssuedBy(link, authority)) chain.add(authority);
  }
  return [...new Set([...chain].map(({ subject }) => formatDn(subject)))];
}

/**
 * Checks that `slot` was signed by `f9`, and `f9` by one of `authorities`. Each of those is trusted in its own right,
 * root or not. The caller must still compare the key, slot and serial with what the host claims.
 * Throws BadAttestation for what cannot be read, and UntrustedAttestation otherwise.
 */
export function verifyAttestation(
  der: { slot: Buffer; f9: Buffer },
  authorities: readonly X509Certificate[],
  now: Date | number = Date.now(),
): VerifiedAttestation {
  const slot = readCertificate('the slot certificate', der.slot);
  const f9 = readCertificate('the F9 certificate', der.f9);
  const facts = factsOf(slot);
  const time = Number(now);
  const problem = f9Problem(f9) ?? signedProblem(f9, time) ?? signedProblem(slot, time);
  if (problem) throw untrusted(problem);
  // F9 first, so that no stranger's key is ever used.
  const issuer = findIssuer(f9, authorities, time);
  if (!isIssuedBy(slot.x509, f9.x509)) {
    throw untrusted(
      'the slot certificate was not signed by this F9 certificate',
      'Take both from the same card.',
    );
  }
  return { ...facts, caNames: namesUpFrom(issuer, authorities) };
}
