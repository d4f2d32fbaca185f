// What Node's X509Certificate does not show: extensions, and the algorithm of the signature.
import { type KeyObject, X509Certificate } from 'node:crypto';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as asn from '@peculiar/asn1-x509';
import { KbmError } from '../common/errors.js';
import { formatDn } from './attestation-dn.js';

/** A YubiKey cannot store a certificate of half this size. */
export const MAX_CERTIFICATE_BYTES = 8192;

/** MD2, MD4, MD5 and SHA-1 with RSA, and SHA-1 with ECDSA and DSA. */
const WEAK_SIGNATURE = /^1\.2\.840\.(113549\.1\.1\.[2-5]|10045\.4\.1|10040\.4\.3)$/;
const UNDERSTOOD = [asn.id_ce_basicConstraints, asn.id_ce_keyUsage, asn.id_ce_subjectAltName];

export interface Certificate {
  /** How errors refer to it, such as "the F9 certificate". */
  label: string;
  x509: X509Certificate;
  subject: string;
  issuer: string;
  publicKey: KeyObject;
  notBefore: Date;
  notAfter: Date;
  extensions: Map<string, Buffer>;
  /** Undefined without basicConstraints. */
  isCa: boolean | undefined;
  pathLength: number | undefined;
  maySignCertificates: boolean;
  hasWeakSignature: boolean;
  unknownCriticalExtension: string | undefined;
}

export const badAttestation = (reason: string, cause?: unknown) =>
  new KbmError('BadAttestation', reason, {
    hint: "Give the certificate that the card made for the slot, and the one in the card's slot f9.",
    cause,
  });

function decode(label: string, der: Buffer): Certificate {
  const x509 = new X509Certificate(der);
  // Node would also take PEM, and ignore what follows. Both parsers must see the same certificate.
  if (!x509.raw.equals(der)) throw new Error('not exactly one certificate');
  const {
    validity,
    signature,
    extensions: list = new asn.Extensions(),
  } = AsnConvert.parse(der, asn.Certificate).tbsCertificate;
  const extensions = new Map(
    [...list].map(({ extnID, extnValue }) => [extnID, Buffer.from(extnValue.buffer)]),
  );
  if (extensions.size !== list.length) throw new Error('an extension is repeated');
  const [constraintsDer, usageDer] = [asn.id_ce_basicConstraints, asn.id_ce_keyUsage].map((id) =>
    extensions.get(id),
  );
  const constraints = constraintsDer && AsnConvert.parse(constraintsDer, asn.BasicConstraints);
  const usage = usageDer && AsnConvert.parse(usageDer, asn.KeyUsage);
  const [notBefore, notAfter] = [validity.notBefore.getTime(), validity.notAfter.getTime()];
  if (Number.isNaN(notBefore.getTime() + notAfter.getTime())) throw new Error('a date is not valid');
  return {
    label,
    x509,
    subject: formatDn(x509.subject),
    issuer: formatDn(x509.issuer),
    publicKey: x509.publicKey,
    notBefore,
    notAfter,
    extensions,
    isCa: constraints?.cA,
    pathLength: constraints?.pathLenConstraint,
    maySignCertificates: usage?.toJSON().includes('keyCertSign') ?? true,
    hasWeakSignature: WEAK_SIGNATURE.test(signature.algorithm),
    unknownCriticalExtension: list.find(({ critical, extnID }) => critical && !UNDERSTOOD.includes(extnID))
      ?.extnID,
  };
}

/** Throws BadAttestation. */
export function readCertificate(label: string, der: Buffer): Certificate {
  if (der.length > MAX_CERTIFICATE_BYTES)
    throw badAttestation(`${label} is over ${MAX_CERTIFICATE_BYTES} bytes`);
  try {
    return decode(label, der);
  } catch (cause) {
    throw badAttestation(`${label} is not a well-formed X.509 certificate`, cause);
  }
}
