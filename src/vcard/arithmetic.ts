// Node signs only what it has hashed itself, and draws its own randomness for keys. A card does neither.
// None of this is constant-time, which is no loss for keys that lie in a plain file.
import { checkPrimeSync } from 'node:crypto';
import { ECDSASigValue } from '@peculiar/asn1-ecc';
import { AsnConvert, AsnIntegerArrayBufferConverter, AsnIntegerBigIntConverter } from '@peculiar/asn1-schema';
import type { Random } from '../common/bytes.js';
import { CURVES, EcPrivateKey } from '../common/crypto/ec.js';

export const RSA_EXPONENT = 65537n;

const ORDERS = {
  nistp256: 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
  nistp384:
    0xffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973n,
};
export type CardCurve = keyof typeof ORDERS;

export const toInteger = (bytes: Buffer): bigint => BigInt(`0x0${bytes.toString('hex')}`);

export function toBytes(value: bigint, size = 0): Buffer {
  const digits = value.toString(16);
  return Buffer.from(digits.padStart(Math.max(size * 2, digits.length + (digits.length % 2)), '0'), 'hex');
}

export function inverse(value: bigint, modulus: bigint): bigint {
  let [remainder, nextRemainder, factor, nextFactor] = [modulus, value % modulus, 0n, 1n];
  while (nextRemainder !== 0n) {
    const quotient = remainder / nextRemainder;
    [remainder, nextRemainder] = [nextRemainder, remainder - quotient * nextRemainder];
    [factor, nextFactor] = [nextFactor, factor - quotient * nextFactor];
  }
  return (factor + modulus) % modulus;
}

export function isScalar(curve: CardCurve, bytes: Buffer): boolean {
  const value = toInteger(bytes);
  return value > 0n && value < ORDERS[curve];
}

export function randomScalar(curve: CardCurve, random: Random): Buffer {
  for (;;) {
    const scalar = random(CURVES[curve].size);
    if (isScalar(curve, scalar)) return scalar;
  }
}

/** DER. As on a YubiKey, `s` is not moved to the low half. */
export function signDigest(curve: CardCurve, scalar: Buffer, digest: Buffer, random: Random): Buffer {
  const [order, { size }] = [ORDERS[curve], CURVES[curve]];
  const nonce = randomScalar(curve, random);
  const r = toInteger(new EcPrivateKey(curve, nonce).publicKey.point.subarray(1, 1 + size)) % order;
  const s = (inverse(toInteger(nonce), order) * (toInteger(digest) + r * toInteger(scalar))) % order;
  const signed = (value: bigint) =>
    AsnIntegerArrayBufferConverter.fromASN(AsnIntegerBigIntConverter.toASN(value));
  return Buffer.from(AsnConvert.serialize(new ECDSASigValue({ r: signed(r), s: signed(s) })));
}

export function isRsaPrime(bytes: Buffer): boolean {
  const value = toInteger(bytes);
  return value % RSA_EXPONENT !== 1n && checkPrimeSync(value);
}

export function randomPrime(size: number, random: Random): Buffer {
  for (;;) {
    const candidate = random(size);
    // With both top bits set, the product of two has the full length.
    candidate.writeUInt8(candidate.readUInt8(0) | 0xc0, 0);
    candidate.writeUInt8(candidate.readUInt8(size - 1) | 1, size - 1);
    if (isRsaPrime(candidate)) return candidate;
  }
}
