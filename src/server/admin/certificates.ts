import { createPublicKey, type KeyObject, sign } from 'node:crypto';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { domainToASCII } from 'node:url';
import type { Random } from '../../common/bytes.js';
import {
  buildCertificate,
  endOfNewCa,
  keyIdentifier,
  x509,
} from '../../common/crypto/certificate-builder.js';
import { EcPrivateKey } from '../../common/crypto/ec.js';
import { formatPem } from '../../common/crypto/pem.js';
import { UsageError } from '../../common/errors.js';

/** A node's clock may read 1970 at boot. */
const NOT_BEFORE = new Date(0);
export const SERVER_COMMON_NAME = 'KBMAPI server';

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

/** The values of `flag`, as a certificate holds them. */
export function checkNames(flag: string, given: string[]): string[] {
  return given.map((text) => {
    const name = certificateName(text);
    if (name) return name;
    throw new UsageError(
      `${flag} must be a host name or an IP address, without a port, and "${text}" is neither`,
    );
  });
}

/** What a first certificate has beside the names that were asked for. */
export const localNames = () => [certificateName(hostname()) ?? 'localhost', 'localhost', '127.0.0.1', '::1'];

const alternativeName = (value: string): x509.JsonGeneralName => ({
  type: isIP(value) ? 'ip' : 'dns',
  value,
});

export interface Authority {
  pem: string;
  key: KeyObject;
}

/** In PEM. It ends with its CA, so a wrong clock on this machine cannot shorten it. */
export async function makeServerCertificate(
  ca: Authority,
  serverKey: KeyObject,
  names: string[],
  random: Random,
) {
  const { subjectName, notAfter } = new x509.X509Certificate(ca.pem);
  const der = await buildCertificate({
    subject: [{ CN: [SERVER_COMMON_NAME] }],
    issuer: subjectName,
    publicKey: createPublicKey(serverKey),
    notBefore: NOT_BEFORE,
    notAfter,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(names.map(alternativeName)),
      new x509.AuthorityKeyIdentifierExtension((await keyIdentifier(ca.key)).keyId),
      await keyIdentifier(serverKey),
    ],
    sign: (data) => sign('sha256', data, ca.key),
    random,
  });
  return formatPem('CERTIFICATE', der);
}

/** A CA and a server certificate, in PEM. */
export async function makeCertificates(names: string[], now: number, random: Random) {
  const [caKey, serverKey] = [newPrivateKey(random), newPrivateKey(random)];
  const caIdentifier = await keyIdentifier(caKey);
  const der = await buildCertificate({
    // Two installations may end up in one bundle.
    subject: [{ CN: [`KBMAPI CA ${caIdentifier.keyId.slice(0, 8)}`] }],
    publicKey: createPublicKey(caKey),
    notBefore: NOT_BEFORE,
    notAfter: endOfNewCa(now),
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      caIdentifier,
    ],
    sign: (data) => sign('sha256', data, caKey),
    random,
  });
  const pem = formatPem('CERTIFICATE', der);
  return {
    'ca.pem': pem,
    'ca.key': privateKeyPem(caKey),
    'server.pem': await makeServerCertificate({ pem, key: caKey }, serverKey, names, random),
    'server.key': privateKeyPem(serverKey),
  };
}
