// For a node whose clock is behind. OpenSSL reports one error for a chain, and "not yet valid" can hide any other,
// so everything else that it would have checked is checked here. This is slow to load: use import().
import { X509Certificate } from 'node:crypto';
import { checkServerIdentity } from 'node:tls';
import { x509 } from '../common/crypto/certificate-builder.js';

const MAX_CHAIN_LENGTH = 8;
const MIN_RSA_BITS = 2048;
const NAME_CONSTRAINTS = '2.5.29.30';
/** Key usage, alternative names, basic constraints, policies and extended key usage. */
const UNDERSTOOD_EXTENSIONS = ['2.5.29.15', '2.5.29.17', '2.5.29.19', '2.5.29.32', '2.5.29.37'];
const SERVER_KEY_USAGES =
  x509.KeyUsageFlags.digitalSignature | x509.KeyUsageFlags.keyEncipherment | x509.KeyUsageFlags.keyAgreement;

const issued = (issuer: X509Certificate, subject: X509Certificate) =>
  subject.checkIssued(issuer) && subject.verify(issuer.publicKey);

const isSelfSigned = (certificate: X509Certificate) =>
  certificate.subject === certificate.issuer && certificate.verify(certificate.publicKey);

/** From the leaf to a trusted root, or undefined. Trusted certificates are preferred, as in OpenSSL. */
function buildChain(sent: X509Certificate[], trusted: X509Certificate[]): X509Certificate[] | undefined {
  const chain = sent.slice(0, 1);
  for (let last = chain[0]; last && chain.length <= MAX_CHAIN_LENGTH; ) {
    const subject = last;
    if (isSelfSigned(subject)) return trusted.some(({ raw }) => raw.equals(subject.raw)) ? chain : undefined;
    last = [...trusted, ...sent].find((issuer) => issued(issuer, subject));
    if (last) chain.push(last);
  }
  return undefined;
}

function isWeak(certificate: X509Certificate, parsed: x509.X509Certificate): boolean {
  if ((certificate.publicKey.asymmetricKeyDetails?.modulusLength ?? Infinity) < MIN_RSA_BITS) return true;
  const { name, hash } = parsed.signatureAlgorithm as { name: string; hash?: { name: string } };
  // Nothing rests on a root's signature of itself.
  return !isSelfSigned(certificate) && name !== 'Ed25519' && !/^SHA-(256|384|512)$/.test(hash?.name ?? '');
}

/** `depth` is 0 for the server's own certificate. */
function certificateProblem(certificate: X509Certificate, depth: number): string | undefined {
  const parsed = new x509.X509Certificate(new Uint8Array(certificate.raw));
  const uncheckable = parsed.extensions.find(
    ({ type, critical }) => type === NAME_CONSTRAINTS || (critical && !UNDERSTOOD_EXTENSIONS.includes(type)),
  );
  if (uncheckable)
    return `has an extension (${uncheckable.type}) that cannot be checked until the clock is set`;
  if (isWeak(certificate, parsed)) return 'has a weak key or signature';
  const purposes = parsed.getExtension(x509.ExtendedKeyUsageExtension)?.usages;
  if (purposes && !purposes.includes(x509.ExtendedKeyUsage.serverAuth)) return 'is not for TLS servers';
  if (depth === 0) {
    const usages = parsed.getExtension(x509.KeyUsagesExtension)?.usages ?? SERVER_KEY_USAGES;
    return usages & SERVER_KEY_USAGES ? undefined : 'is not for TLS servers';
  }
  if (!certificate.ca) return 'has an issuer that is not a CA';
  const pathLength = parsed.getExtension(x509.BasicConstraintsExtension)?.pathLength ?? Infinity;
  return depth - 1 > pathLength ? 'has a longer chain than its CA allows' : undefined;
}

export interface EarlyChain {
  /** What the server sent, its own certificate first. */
  sent: X509Certificate[];
  /** PEM, one certificate each. */
  trusted: readonly string[];
  host: string;
  now: number;
}

/** What is wrong with the chain, other than that its validity has not begun. It completes "its certificate ...". */
export function earlyChainProblem({ sent, trusted, host, now }: EarlyChain): string | undefined {
  const chain = buildChain(
    sent,
    trusted.map((pem) => new X509Certificate(pem)),
  );
  if (!chain?.[0]) return 'was not issued by a trusted CA';
  if (checkServerIdentity(host, chain[0].toLegacyObject())) return `is not for ${host}`;
  // The true time is no earlier than the last certificate to be issued.
  const earliest = Math.max(now, ...chain.map(({ validFrom }) => Date.parse(validFrom)));
  if (!chain.every(({ validTo }) => earliest <= Date.parse(validTo))) return 'has expired';
  return chain.map(certificateProblem).find(Boolean);
}
