import { createPublicKey, type KeyObject } from 'node:crypto';
import { x509 } from '../../../common/crypto/certificate-builder.js';
import { messageOf } from '../../../common/errors.js';
import { parsePem } from '../../../common/crypto/pem.js';
import { invalid } from '../errors.js';

const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];

function isAcceptable({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): boolean {
  const { namedCurve = '', modulusLength = 0, publicExponent = 0n } = details ?? {};
  if (type === 'ec') return CURVES.includes(namedCurve);
  if (type !== 'rsa') return type === 'ed25519';
  return (
    modulusLength >= 2048 && modulusLength <= 8192 && publicExponent >= 65_537n && publicExponent < 2n ** 32n
  );
}

function onlyRequestIn(pem: string): Buffer {
  let requests;
  try {
    requests = parsePem(pem).filter(({ label }) => label.endsWith('CERTIFICATE REQUEST'));
  } catch (error) {
    throw invalid(`csr: ${messageOf(error)}`);
  }
  if (!requests[0] || requests[1]) throw invalid('csr must hold one CERTIFICATE REQUEST block of PEM');
  return requests[0].der;
}

function parseRequest(der: Buffer) {
  try {
    const request = new x509.Pkcs10CertificateRequest(new Uint8Array(der));
    const key = createPublicKey({ key: Buffer.from(request.publicKey.rawData), type: 'spki', format: 'der' });
    return { request, key };
  } catch {
    throw invalid('csr is damaged, or is not a PKCS#10 request');
  }
}

/** The key that a CSR shows its sender to hold. Its names and extensions are never looked at. */
export async function provenKey(pem: string): Promise<KeyObject> {
  const { request, key } = parseRequest(onlyRequestIn(pem));
  if (!isAcceptable(key)) {
    throw invalid(
      'csr has a weak or unsupported key: use P-256, P-384, P-521, Ed25519, or RSA of 2048 to 8192 bits with a usual exponent',
    );
  }
  if (!(await request.verify().catch(() => false)))
    throw invalid('csr has a signature that does not verify with its own key');
  // Through JWK, so that nothing of the sender's encoding reaches the certificate.
  return createPublicKey({ key: key.export({ format: 'jwk' }), format: 'jwk' });
}
