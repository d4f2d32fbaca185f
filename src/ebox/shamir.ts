// Shamir's scheme, byte by byte over GF(2^8) with the AES polynomial. A share is its x, then one y for each byte.
// No branch and no memory address depends on a secret, which rules out the usual logarithm tables.
import type { Random } from '../common/bytes.js';

function multiply(left: number, right: number): number {
  let product = 0;
  for (let bit = 7; bit >= 0; bit--) {
    product = (product << 1) ^ (-(product >> 7) & 0x11b) ^ (-((right >> bit) & 1) & left);
  }
  return product;
}

/** value^254, as the nonzero elements form a group of 255. */
function invert(value: number): number {
  let inverse = 1;
  for (let step = 0, square = value; step < 7; step++) {
    square = multiply(square, square);
    inverse = multiply(inverse, square);
  }
  return inverse;
}

function addScaled(sum: Buffer, term: Buffer, factor: number): void {
  for (let i = 0; i < sum.length; i++)
    sum.writeUInt8(sum.readUInt8(i) ^ multiply(term.readUInt8(i), factor), i);
}

/** Draws `required - 1` coefficients, lowest degree first, and returns what makes the share for an x from 1 to 255. */
export function splitSecret(secret: Buffer, required: number, random: Random): (x: number) => Buffer {
  const coefficients = [secret, ...Array.from({ length: required - 1 }, () => random(secret.length))];
  return (x) => {
    const share = Buffer.alloc(1 + secret.length);
    share.writeUInt8(x);
    let power = 1;
    for (const coefficient of coefficients) {
      addScaled(share.subarray(1), coefficient, power);
      power = multiply(power, x);
    }
    return share;
  };
}

/** The value at `x` of the polynomial through `shares`, whose own x must differ. At 0 that is the secret. */
export function interpolate(shares: Buffer[], x: number): Buffer {
  const xs = shares.map((share) => share.readUInt8());
  const value = Buffer.alloc((shares[0]?.length ?? 1) - 1);
  for (const share of shares) {
    const own = share.readUInt8();
    let [numerator, denominator] = [1, 1];
    for (const other of xs) {
      if (other === own) continue;
      numerator = multiply(numerator, x ^ other);
      denominator = multiply(denominator, own ^ other);
    }
    addScaled(value, share.subarray(1), multiply(numerator, invert(denominator)));
  }
  return value;
}
