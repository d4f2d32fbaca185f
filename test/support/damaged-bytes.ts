import fc from 'fast-check';

export const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));

/** `original` cut short, with a byte changed, or with a few bytes put in or taken out. */
export function damaged(original) {
  const position = fc.nat(original.length - 1);
  const splice = ([at, removed, added]) =>
    Buffer.concat([original.subarray(0, at), added, original.subarray(at + removed)]);
  return fc.oneof(
    position.map((length) => original.subarray(0, length)),
    fc.tuple(position, fc.constant(1), bytes(1)).map(splice),
    fc.tuple(position, fc.nat(4), bytes(0, 4)).map(splice),
  );
}
