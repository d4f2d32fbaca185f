import { X509Certificate } from 'node:crypto';
import { KbmError, messageOf } from '../errors.js';
import { readInput } from '../files.js';
import { parsePem } from './pem.js';

const DER_SEQUENCE_WITH_LONG_LENGTH = Buffer.of(0x30, 0x82);

/** The certificates of a PEM bundle, or the one in a DER file such as Windows exports. There is at least one. */
export async function readCertificates(path: string): Promise<X509Certificate[]> {
  const bytes = await readInput(path);
  let certificates: X509Certificate[];
  try {
    const blocks = bytes.subarray(0, 2).equals(DER_SEQUENCE_WITH_LONG_LENGTH)
      ? [{ label: 'CERTIFICATE', der: bytes }]
      : parsePem(bytes);
    certificates = blocks
      .filter(({ label }) => label === 'CERTIFICATE')
      .map(({ der }) => new X509Certificate(der));
  } catch (cause) {
    const reason = cause instanceof KbmError ? messageOf(cause) : 'a certificate is damaged';
    throw new KbmError('BadCertificate', `${path}: ${reason}`, { cause });
  }
  if (certificates.length === 0) throw new KbmError('BadCertificate', `${path} holds no certificate`);
  return certificates;
}
