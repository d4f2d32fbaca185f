// Slow to load: import it with import() from code that runs at boot.
import 'reflect-metadata';
import { createPublicKey, type KeyObject, randomBytes } from 'node:crypto';
import { ecdsaWithSHA256 } from '@peculiar/asn1-ecc';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as asn from '@peculiar/asn1-x509';
import * as x509 from '@peculiar/x509';
import type { Random } from '../bytes.js';

/** For extensions. Importing it from here guarantees that reflect-metadata is loaded first. */
export { x509 };

const CA_LIFETIME_MS = 50 * 365.25 * 86_400_000;
/** Or a CA that was made while the clock read 1970 would have expired already. */
const EARLIEST_START = Date.UTC(2026, 0, 1);

export const endOfNewCa = (now: number) => new Date(Math.max(now, EARLIEST_START) + CA_LIFETIME_MS);

export interface CertificateFields {
  /** Attributes by short name, such as `[{ CN: ['kbm'] }]`. Values are text and are never parsed. */
  subject: x509.JsonName;
  /** Left out for a self-signed certificate. */
  issuer?: x509.Name;
  publicKey: KeyObject;
  notBefore: Date;
  notAfter: Date;
  extensions?: x509.Extension[];
  /** ECDSA with SHA-256 by default. */
  algorithm?: asn.AlgorithmIdentifier;
  /** Returns the signature of `data`, in DER for ECDSA. A callback, so that a card can be the issuer. */
  sign: (data: Buffer) => Promise<Buffer> | Buffer;
  random?: Random;
}

export function toAsnName(attributes: x509.JsonName): asn.Name {
  // Plain strings would have escapes and a leading # interpreted.
  const literal = attributes.map((attribute) =>
    Object.fromEntries(
      Object.entries(attribute).map(([type, values]) => [type, values.map((utf8String) => ({ utf8String }))]),
    ),
  );
  return AsnConvert.parse(new x509.Name(literal).toArrayBuffer(), asn.Name);
}

export const toAsnKey = (publicKey: KeyObject) =>
  AsnConvert.parse(publicKey.export({ type: 'spki', format: 'der' }), asn.SubjectPublicKeyInfo);

/** For a public or a private key. */
export function keyIdentifier(key: KeyObject): Promise<x509.SubjectKeyIdentifierExtension> {
  const spki = (key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' });
  return x509.SubjectKeyIdentifierExtension.create(new x509.PublicKey(spki));
}

/** Returns the certificate as DER. */
export async function buildCertificate(fields: CertificateFields): Promise<Buffer> {
  const serial = (fields.random ?? randomBytes)(16);
  // Positive, and with no leading zero to strip.
  serial.writeUInt8((serial.readUInt8(0) & 0x3f) | 0x40, 0);
  const algorithm = fields.algorithm ?? ecdsaWithSHA256;
  const subject = toAsnName(fields.subject);
  const extensions = (fields.extensions ?? []).map(({ rawData }) => AsnConvert.parse(rawData, asn.Extension));
  const tbsCertificate = new asn.TBSCertificate({
    version: asn.Version.v3,
    serialNumber: new Uint8Array(serial).buffer,
    signature: algorithm,
    issuer: fields.issuer ? AsnConvert.parse(fields.issuer.toArrayBuffer(), asn.Name) : subject,
    validity: new asn.Validity({ notBefore: fields.notBefore, notAfter: fields.notAfter }),
    subject,
    subjectPublicKeyInfo: toAsnKey(fields.publicKey),
    extensions: extensions.length > 0 ? new asn.Extensions(extensions) : undefined,
  });
  const signature = await fields.sign(Buffer.from(AsnConvert.serialize(tbsCertificate)));
  const certificate = new asn.Certificate({
    tbsCertificate,
    signatureAlgorithm: algorithm,
    signatureValue: new Uint8Array(signature).buffer,
  });
  return Buffer.from(AsnConvert.serialize(certificate));
}
