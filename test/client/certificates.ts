import { createPublicKey, sign } from 'node:crypto';
import { buildCertificate, x509 } from '../../src/common/crypto/certificate-builder.js';
import { formatPem } from '../../src/common/crypto/pem.js';
import { signingKey } from '../support/signing-keys.js';

export const DAY = 86_400_000;
let count = 0;

/** `from` and `to` are days from now. Without an `issuer` the certificate signs itself. */
export async function certificate({
  issuer = undefined,
  from = -1,
  to = 30,
  extensions = [],
  name = `test ${count++}`,
  signWith = undefined,
}) {
  const key = signingKey();
  const der = await buildCertificate({
    subject: [{ CN: [name] }],
    issuer: issuer && new x509.X509Certificate(issuer.pem).subjectName,
    publicKey: createPublicKey(key),
    notBefore: new Date(Date.now() + from * DAY),
    notAfter: new Date(Date.now() + to * DAY),
    extensions,
    sign: (data) => sign('sha256', data, signWith ?? issuer?.key ?? key),
  });
  const pem = formatPem('CERTIFICATE', der);
  return { name, key, pem, chain: issuer ? pem + issuer.chain : '' };
}

export const authority = ({ pathLength = undefined, extensions = [], ...fields } = {}) =>
  certificate({
    ...fields,
    extensions: [new x509.BasicConstraintsExtension(true, pathLength, true), ...extensions],
  });

export const serverCertificate = ({ address = '127.0.0.1', extensions = [], ...fields }) =>
  certificate({
    ...fields,
    extensions: [new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: address }]), ...extensions],
  });
