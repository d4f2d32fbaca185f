import { createPublicKey, type KeyObject, sign } from 'node:crypto';
import { CertificationRequest, CertificationRequestInfo } from '@peculiar/asn1-csr';
import { ecdsaWithSHA256 } from '@peculiar/asn1-ecc';
import { AsnConvert } from '@peculiar/asn1-schema';
import { toAsnKey, toAsnName } from '../../common/crypto/certificate-builder.js';
import { formatPem } from '../../common/crypto/pem.js';

/** A PKCS#10 request (RFC 2986) in PEM, for an EC key. */
export function formatCsr(key: KeyObject, commonName: string): string {
  const info = new CertificationRequestInfo({
    subject: toAsnName([{ CN: [commonName] }]),
    subjectPKInfo: toAsnKey(createPublicKey(key)),
  });
  const request = new CertificationRequest({
    certificationRequestInfo: info,
    signatureAlgorithm: ecdsaWithSHA256,
    signature: new Uint8Array(sign('sha256', Buffer.from(AsnConvert.serialize(info)), key)).buffer,
  });
  return formatPem('CERTIFICATE REQUEST', Buffer.from(AsnConvert.serialize(request)));
}
