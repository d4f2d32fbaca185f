// Recognises the certificates that `kbmapi init` makes, byte for byte but for names, keys and dates. Giving OpenSSL a
// CA makes Node parse all of its built-in roots first, which was a fifth of the time of an unlock.
// This can only say yes. Whatever it does not recognise is for OpenSSL to judge.
import type { X509Certificate } from 'node:crypto';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { hasCode } from '../common/errors.js';
import { DER, tlv, unwrap } from '../piv/tlv.js';

const ECDSA_WITH_SHA256 = '06082a8648ce3d040302';
const EXTENSIONS_TAG = 0xa3;
/** By name. OpenSSL refuses a curve that is spelled out, even this one. */
const P256_KEY = '3059301306072a8648ce3d020106082a8648ce3d03010703420004';
const POINT_DIGITS = 128;

const CA_OF_LEAVES = '30120603551d130101ff040830060101ff020100';
const NOT_A_CA = '300c0603551d130101ff04023000';
const SIGNS_CERTIFICATES = '300e0603551d0f0101ff040403020204';
const SIGNS_DATA = '300e0603551d0f0101ff040403020780';
const FOR_TLS_SERVERS = '30130603551d25040c300a06082b06010505070301';
const ISSUER_KEY_ID = '301f0603551d23041830168014.{40}';
const KEY_ID = '301d0603551d0e04160414.{40}';
const NAMES_START = '0603551d1104';

const CA_EXTENSIONS = new RegExp(`^${CA_OF_LEAVES}${SIGNS_CERTIFICATES}${KEY_ID}$`);
const SERVER_EXTENSIONS = new RegExp(
  `^${NOT_A_CA}${SIGNS_DATA}${FOR_TLS_SERVERS}(.+)${ISSUER_KEY_ID}${KEY_ID}$`,
);

/** In hex, what lies at `path` in the part of a certificate that is signed. Empty if there is no such thing. */
function signedPart({ raw }: X509Certificate, ...path: number[]): string {
  try {
    return unwrap(raw, [DER.sequence, DER.sequence, ...path], 'a certificate').toString('hex');
  } catch (error) {
    if (hasCode(error, 'BadCardData')) return '';
    throw error;
  }
}

const extensionsOf = (certificate: X509Certificate) => signedPart(certificate, EXTENSIONS_TAG, DER.sequence);

/** Whether `hex` is the extension that lists names, with no other after it. */
function isOnlyNames(hex: string): boolean {
  const contents = /^30(?:[0-7].|81..|82....)(.*)$/.exec(hex)?.[1] ?? '';
  return (
    contents.startsWith(NAMES_START) &&
    tlv(DER.sequence, Buffer.from(contents, 'hex')).toString('hex') === hex
  );
}

/** The key is the field before the extensions. */
function hasP256Key(certificate: X509Certificate): boolean {
  const extensions = tlv(EXTENSIONS_TAG, Buffer.from(signedPart(certificate, EXTENSIONS_TAG), 'hex'));
  const [signed, end] = [signedPart(certificate), extensions.toString('hex')];
  return signed.endsWith(end) && signed.slice(0, -end.length - POINT_DIGITS).endsWith(P256_KEY);
}

function isSoundAt(certificate: X509Certificate, now: number): boolean {
  return (
    signedPart(certificate, DER.sequence) === ECDSA_WITH_SHA256 &&
    hasP256Key(certificate) &&
    Date.parse(certificate.validFrom) <= now &&
    now < Date.parse(certificate.validTo)
  );
}

/** Whether a certificate that is trusted is the root of an installation, and valid. */
export function isInitAuthority(trusted: X509Certificate, now: number): boolean {
  return CA_EXTENSIONS.test(extensionsOf(trusted)) && trusted.checkIssued(trusted) && isSoundAt(trusted, now);
}

/** Whether `authority`, which `isInitAuthority` has accepted, made `server` for `host` and it is valid. */
export function isInitServer(
  server: X509Certificate,
  authority: X509Certificate,
  host: string,
  now: number,
): boolean {
  if (!server.checkIssued(authority) || !server.verify(authority.publicKey)) return false;
  const names = { subjectaltname: server.subjectAltName, subject: {} } as PeerCertificate;
  return (
    isOnlyNames(SERVER_EXTENSIONS.exec(extensionsOf(server))?.[1] ?? '') &&
    isSoundAt(server, now) &&
    checkServerIdentity(host, names) === undefined
  );
}
