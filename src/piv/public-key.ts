import { createPublicKey, type JsonWebKey, type KeyObject } from 'node:crypto';
import { type Curve, type EcPublicKey, ecPublicKey, ecToKeyObject, isCurve } from '../common/crypto/ec.js';
import type { KeyAlgorithm } from './algorithms.js';
import { badCardData } from './errors.js';
import { PUBLIC_KEY } from './instructions.js';
import { parseTlv, requireField, unwrap } from './tlv.js';

const WHAT = 'a public key';

export function parseEcKey(curve: Curve, encoded: Buffer): EcPublicKey {
  const point = unwrap(encoded, [PUBLIC_KEY.point], WHAT);
  try {
    return ecPublicKey(curve, point);
  } catch (cause) {
    throw badCardData(`${WHAT} is not a point on ${curve}`, cause);
  }
}

/** Reads the fields that GENERATE and GET METADATA give for a key. */
export function parsePublicKey(algorithm: KeyAlgorithm, encoded: Buffer): KeyObject {
  if (isCurve(algorithm)) return ecToKeyObject(parseEcKey(algorithm, encoded));
  const fields = parseTlv(encoded, WHAT);
  const field = (tag: number) => requireField(fields, tag, WHAT).toString('base64url');
  const key: JsonWebKey = algorithm.startsWith('rsa')
    ? { kty: 'RSA', n: field(PUBLIC_KEY.modulus), e: field(PUBLIC_KEY.exponent) }
    : { kty: 'OKP', crv: algorithm === 'ed25519' ? 'Ed25519' : 'X25519', x: field(PUBLIC_KEY.point) };
  try {
    return createPublicKey({ key, format: 'jwk' });
  } catch (cause) {
    throw badCardData(`${WHAT} is not a valid ${algorithm} key`, cause);
  }
}
