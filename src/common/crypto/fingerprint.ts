import type { X509Certificate } from 'node:crypto';

const LABEL = /^(?:sha-?256)?(?:fingerprint)?[:=]?/;

/** The SHA-256 of the whole certificate, as OpenSSL and browsers reckon it. */
export const fingerprintOf = ({ fingerprint256 }: X509Certificate) =>
  `sha256:${fingerprint256.replaceAll(':', '').toLowerCase()}`;

/** In the form of `fingerprintOf`, from any in which people paste it. Undefined unless all of it is there. */
export function normalizeFingerprint(text: string): string | undefined {
  const digits = text.toLowerCase().replace(/\s/g, '').replace(LABEL, '').replaceAll(':', '');
  return /^[0-9a-f]{64}$/.test(digits) ? `sha256:${digits}` : undefined;
}
