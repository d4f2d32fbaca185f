import {
  createPrivateKey,
  createPublicKey,
  createECDH,
  ECDH,
  type KeyObject,
  randomBytes,
} from 'node:crypto';
import type { Random } from '../bytes.js';
import { KbmError } from '../errors.js';

/** By the names that SSH and pivy use. `size` is that of a coordinate, in bytes. */
export const CURVES = {
  nistp256: { openssl: 'prime256v1', jwk: 'P-256', size: 32 },
  nistp384: { openssl: 'secp384r1', jwk: 'P-384', size: 48 },
  nistp521: { openssl: 'secp521r1', jwk: 'P-521', size: 66 },
} as const;

export type Curve = keyof typeof CURVES;

/** A point that is known to lie on its curve. Make one with `ecPublicKey`. */
export interface EcPublicKey {
  readonly curve: Curve;
  /** SEC1, uncompressed. */
  readonly point: Buffer;
}

/** A private key that can do ECDH, in memory or on a card. */
export interface KeyAgreement {
  readonly publicKey: EcPublicKey;
  /** The X coordinate of the shared point, at full field size. */
  agree(peer: EcPublicKey): Promise<Buffer>;
}

export function isCurve(name: string): name is Curve {
  return Object.hasOwn(CURVES, name);
}

function convertPoint(curve: Curve, point: Buffer, form: 'compressed' | 'uncompressed'): Buffer {
  return ECDH.convertKey(point, CURVES[curve].openssl, undefined, undefined, form) as Buffer;
}

/** Takes either SEC1 form. Throws BadKey unless the point is on the curve. */
export function ecPublicKey(curve: Curve, point: Buffer): EcPublicKey {
  try {
    // OpenSSL also takes the point at infinity and the hybrid forms.
    if (point[0] === 2 || point[0] === 3 || point[0] === 4) {
      return { curve, point: convertPoint(curve, point, 'uncompressed') };
    }
  } catch {
    // Reported below; OpenSSL's text adds nothing.
  }
  throw new KbmError('BadKey', `the public key is not a point on ${curve}`);
}

export function compressedPoint({ curve, point }: EcPublicKey): Buffer {
  return convertPoint(curve, point, 'compressed');
}

export function sameEcKey(left: EcPublicKey, right: EcPublicKey): boolean {
  return left.point.equals(right.point);
}

function toJwk({ curve, point }: EcPublicKey) {
  const { jwk, size } = CURVES[curve];
  const [x, y] = [point.subarray(1, 1 + size), point.subarray(1 + size)];
  return { kty: 'EC', crv: jwk, x: x.toString('base64url'), y: y.toString('base64url') };
}

export function ecToKeyObject(key: EcPublicKey): KeyObject {
  return createPublicKey({ key: toJwk(key), format: 'jwk' });
}

/** As `ecPublicKey` and then `ecToKeyObject`, in half the time: the import checks the point too. */
export function pointToKeyObject(curve: Curve, point: Buffer): KeyObject {
  try {
    if (point[0] === 4 && point.length === 1 + 2 * CURVES[curve].size) return ecToKeyObject({ curve, point });
  } catch {
    // Reported below.
  }
  return ecToKeyObject(ecPublicKey(curve, point));
}

/** The public half of an EC key object, or undefined for any other kind of key. */
export function ecFromKeyObject(key: KeyObject): EcPublicKey | undefined {
  const name = key.asymmetricKeyDetails?.namedCurve;
  const curve = (Object.keys(CURVES) as Curve[]).find((known) => CURVES[known].openssl === name);
  if (!curve) return undefined;
  const { x = '', y = '' } = key.export({ format: 'jwk' });
  return {
    curve,
    point: Buffer.concat([Buffer.of(4), Buffer.from(x, 'base64url'), Buffer.from(y, 'base64url')]),
  };
}

/** An EC private key in memory. It avoids `generateKeyPairSync`, whose keys can deadlock Node 20 on export. */
export class EcPrivateKey implements KeyAgreement {
  readonly publicKey: EcPublicKey;
  readonly #ecdh: ECDH;

  constructor(curve: Curve, scalar: Buffer) {
    this.#ecdh = createECDH(CURVES[curve].openssl);
    this.#ecdh.setPrivateKey(scalar);
    this.publicKey = { curve, point: this.#ecdh.getPublicKey() };
  }

  static generate(curve: Curve, random: Random = randomBytes): EcPrivateKey {
    for (;;) {
      const scalar = random(CURVES[curve].size);
      if (curve === 'nistp521') scalar.writeUInt8(scalar.readUInt8(0) & 1, 0);
      try {
        return new EcPrivateKey(curve, scalar);
      } catch {
        // Not below the group order: draw again, which keeps the choice uniform.
      }
    }
  }

  static fromKeyObject(key: KeyObject): EcPrivateKey {
    const curve = key.type === 'private' ? ecFromKeyObject(key)?.curve : undefined;
    if (!curve) throw new KbmError('BadKey', 'the key is not a P-256, P-384 or P-521 private key');
    return new EcPrivateKey(curve, Buffer.from(key.export({ format: 'jwk' }).d ?? '', 'base64url'));
  }

  sharedSecret(peer: EcPublicKey): Buffer {
    if (peer.curve !== this.publicKey.curve)
      throw new KbmError('BadKey', 'the two keys are on different curves');
    return this.#ecdh.computeSecret(peer.point);
  }

  agree(peer: EcPublicKey): Promise<Buffer> {
    return Promise.resolve(peer).then((key) => this.sharedSecret(key));
  }

  toKeyObject(): KeyObject {
    const scalar = this.#ecdh.getPrivateKey();
    const d = Buffer.concat([Buffer.alloc(CURVES[this.publicKey.curve].size - scalar.length), scalar]);
    return createPrivateKey({ key: { ...toJwk(this.publicKey), d: d.toString('base64url') }, format: 'jwk' });
  }
}
