import { createPublicKey, type KeyObject, sign } from 'node:crypto';
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import type { Random } from '../../common/bytes.js';
import { buildCertificate, keyIdentifier, x509 } from '../../common/crypto/certificate-builder.js';
import { EcPrivateKey } from '../../common/crypto/ec.js';
import { formatPem } from '../../common/crypto/pem.js';

const LIFETIME_MS = 50 * 365.25 * 86_400_000;

export const newPrivateKey = (random: Random) => EcPrivateKey.generate('nistp256', random).toKeyObject();
export const privateKeyPem = (key: KeyObject) => key.export({ type: 'pkcs8', format: 'pem' }).toString();

/** A host name or address as a certificate holds it, or undefined if it is neither. */
export function certificateName(text: string): string | undefined {
  const name = text.trim().replace(/^\[(.*)\]$|\.$/, '$1');
  if (isIP(name) === 6) return URL.parse(`https://[${name}]`)?.hostname.slice(1, -1);
  if (isIP(name)) return name;
  const ascii = /[/:?#@\\]/.test(name) ? '' : domainToASCII(name);
  return ascii.length <= 253 && /^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$/.test(ascii) ? ascii : undefined;
}

const alternativeName = (value: string): x509.JsonGeneralName => ({
  type: isIP(value) ? 'ip' : 'dns',
  value,
});

/** A CA and a server certificate, in PEM. They are valid from 1970, since a node's clock may read that at boot. */
export async function makeCertificates(names: string[], now: number, random: Random) {
  const [caKey, serverKey] = [newPrivateKey(random), newPrivateKey(random)];
  const caIdentifier = await keyIdentifier(caKey);
  const common = {
    notBefore: new Date(0),
    notAfter: new Date(now + LIFETIME_MS),
    sign: (data: Buffer) => sign('sha256', data, caKey),
    random,
  };
  const ca = await buildCertificate({
    ...common,
    // Two installations may end up in one bundle.
    subject: [{ CN: [`KBMAPI CA ${caIdentifier.keyId.slice(0, 8)}`] }],
    publicKey: createPublicKey(caKey),
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      caIdentifier,
    ],
  });
  const server = await buildCertificate({
    ...common,
    subject: [{ CN: ['KBMAPI server'] }],
    issuer: new x509.X509Certificate(new Uint8Array(ca)).subjectName,
    publicKey: createPublicKey(serverKey),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(names.map(alternativeName)),
      new x509.AuthorityKeyIdentifierExtension(caIdentifier.keyId),
      await keyIdentifier(serverKey),
    ],
  });
  return {
    'ca.pem': formatPem('CERTIFICATE', ca),
    'ca.key': privateKeyPem(caKey),
    'server.pem': formatPem('CERTIFICATE', server),
    'server.key': privateKeyPem(serverKey),
  };
}
