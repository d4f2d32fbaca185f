import { createPrivateKey, generateKeyPairSync } from 'node:crypto';

const TYPES = {
  p256: ['ec', { namedCurve: 'P-256' }],
  p384: ['ec', { namedCurve: 'P-384' }],
  p521: ['ec', { namedCurve: 'P-521' }],
  rsa: ['rsa', { modulusLength: 2048 }],
  ed25519: ['ed25519', {}],
};

/** A new private key. It goes through PEM, because a key straight from the generator can deadlock Node 20 on export. */
export function signingKey(type = 'p256') {
  const [name, options] = TYPES[type];
  const { privateKey } = generateKeyPairSync(name, {
    ...options,
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  return createPrivateKey(privateKey);
}
