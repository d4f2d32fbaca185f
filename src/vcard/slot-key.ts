import {
  constants,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  type KeyObject,
  privateDecrypt,
  sign,
} from 'node:crypto';
import { PrivateKey, PrivateKeyInfo } from '@peculiar/asn1-pkcs8';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import type { Random } from '../common/bytes.js';
import { CURVES, EcPrivateKey, ecPublicKey } from '../common/crypto/ec.js';
import type { KeyAlgorithm } from '../piv/algorithms.js';
import { PUBLIC_KEY } from '../piv/instructions.js';
import { parsePublicKey } from '../piv/public-key.js';
import { type Fields, tlv } from '../piv/tlv.js';
import * as math from './arithmetic.js';

/** What a card can do with one kind of key. Operations throw on input that does not suit the key. */
interface KeyKind {
  secretSize: number;
  generate(random: Random): Buffer;
  /** The secret among the fields of IMPORT KEY, if it is there and valid. */
  imported(fields: Fields): Buffer | undefined;
  /** The public key as GENERATE and GET METADATA give it. */
  publicFields(secret: Buffer): Buffer;
  sign?(secret: Buffer, input: Buffer, random: Random): Buffer;
  agree?(secret: Buffer, peer: Buffer): Buffer;
}

const IMPORT = { p: 0x01, q: 0x02, scalar: 0x06, ed25519: 0x07, x25519: 0x08 };

function ecKind(curve: math.CardCurve): KeyKind {
  const { size } = CURVES[curve];
  return {
    secretSize: size,
    generate: (random) => math.randomScalar(curve, random),
    imported(fields) {
      const scalar = fields.get(IMPORT.scalar);
      return scalar && math.isScalar(curve, scalar) ? scalar : undefined;
    },
    publicFields: (secret) => tlv(PUBLIC_KEY.point, new EcPrivateKey(curve, secret).publicKey.point),
    sign(secret, digest, random) {
      if (digest.length === 0 || digest.length > size) throw new RangeError('the digest does not fit');
      return math.signDigest(curve, secret, digest, random);
    },
    agree(secret, peer) {
      if (peer[0] !== 4) throw new RangeError('the point is compressed');
      return new EcPrivateKey(curve, secret).sharedSecret(ecPublicKey(curve, peer));
    },
  };
}

function rsaPrimes(secret: Buffer): [bigint, bigint] {
  const half = secret.length / 2;
  return [math.toInteger(secret.subarray(0, half)), math.toInteger(secret.subarray(half))];
}

export function rsaPrivateKey(secret: Buffer): KeyObject {
  const [p, q] = rsaPrimes(secret);
  const d = math.inverse(math.RSA_EXPONENT, (p - 1n) * (q - 1n));
  const [dp, dq, qi] = [d % (p - 1n), d % (q - 1n), math.inverse(q, p)];
  const fields = Object.entries({ n: p * q, e: math.RSA_EXPONENT, d, p, q, dp, dq, qi }).map(
    ([name, value]) => [name, math.toBytes(value).toString('base64url')] as const,
  );
  return createPrivateKey({ key: { kty: 'RSA', ...Object.fromEntries(fields) }, format: 'jwk' });
}

function rsaKind(bits: number): KeyKind {
  const size = bits / 8;
  return {
    secretSize: size,
    generate: (random) =>
      Buffer.concat([math.randomPrime(size / 2, random), math.randomPrime(size / 2, random)]),
    imported(fields) {
      const primes = [IMPORT.p, IMPORT.q].map((tag) => fields.get(tag) ?? Buffer.alloc(0));
      const valid = primes.every((prime) => prime.length === size / 2 && math.isRsaPrime(prime));
      return valid ? Buffer.concat(primes) : undefined;
    },
    publicFields(secret) {
      const [p, q] = rsaPrimes(secret);
      const modulus = tlv(PUBLIC_KEY.modulus, math.toBytes(p * q, size));
      return Buffer.concat([modulus, tlv(PUBLIC_KEY.exponent, math.toBytes(math.RSA_EXPONENT))]);
    },
    sign(secret, block) {
      if (block.length !== size) throw new RangeError('the block is not as long as the modulus');
      return privateDecrypt({ key: rsaPrivateKey(secret), padding: constants.RSA_NO_PADDING }, block);
    },
  };
}

const CURVE_25519_IDS = { ed25519: '1.3.101.112', x25519: '1.3.101.110' };

function curve25519Kind(name: keyof typeof CURVE_25519_IDS): KeyKind {
  const privateKey = (secret: Buffer) => {
    const info = new PrivateKeyInfo({
      privateKeyAlgorithm: new AlgorithmIdentifier({ algorithm: CURVE_25519_IDS[name] }),
      privateKey: new PrivateKey(AsnConvert.serialize(new OctetString(secret))),
    });
    const key = Buffer.from(AsnConvert.serialize(info));
    return createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  };
  const common: KeyKind = {
    secretSize: 32,
    generate: (random) => random(32),
    imported: (fields) => fields.get(IMPORT[name]),
    publicFields(secret) {
      const spki = createPublicKey(privateKey(secret)).export({ type: 'spki', format: 'der' });
      return tlv(PUBLIC_KEY.point, spki.subarray(-32));
    },
  };
  if (name === 'ed25519') return { ...common, sign: (secret, data) => sign(null, data, privateKey(secret)) };
  const agree = (secret: Buffer, peer: Buffer) =>
    diffieHellman({
      privateKey: privateKey(secret),
      publicKey: parsePublicKey(name, tlv(PUBLIC_KEY.point, peer)),
    });
  return { ...common, agree };
}

export const KEY_KINDS: Record<KeyAlgorithm, KeyKind> = {
  nistp256: ecKind('nistp256'),
  nistp384: ecKind('nistp384'),
  rsa1024: rsaKind(1024),
  rsa2048: rsaKind(2048),
  rsa3072: rsaKind(3072),
  rsa4096: rsaKind(4096),
  ed25519: curve25519Kind('ed25519'),
  x25519: curve25519Kind('x25519'),
};

export function publicFields({ algorithm, secret }: { algorithm: KeyAlgorithm; secret: string }): Buffer {
  return KEY_KINDS[algorithm].publicFields(Buffer.from(secret, 'hex'));
}
