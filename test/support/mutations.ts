import fc from 'fast-check';

/** `bytes` cut short, or with a few bytes changed, added or removed. Never equal to `bytes`. */
export function mutationsOf(bytes) {
  const position = fc.noBias(fc.nat(bytes.length - 1));
  const splice = (at, removed, added) =>
    Buffer.concat([bytes.subarray(0, at), Buffer.from(added), bytes.subarray(at + removed)]);
  return fc
    .oneof(
      position.map((at) => bytes.subarray(0, at)),
      fc.tuple(position, fc.nat(7)).map(([at, bit]) => splice(at, 1, [bytes[at] ^ (1 << bit)])),
      fc.tuple(position, fc.constantFrom(0, 1, 2, 0x80, 0xff)).map(([at, byte]) => splice(at, 1, [byte])),
      fc.tuple(position, fc.nat(8), fc.uint8Array({ maxLength: 8 })).map((edit) => splice(...edit)),
    )
    .filter((mutated) => !mutated.equals(bytes));
}

/** What `attempt` returns, or undefined if it fails with one of `codes`. Any other failure is thrown on. */
export async function unlessRefused(codes, attempt) {
  try {
    return await attempt();
  } catch (error) {
    if (codes.includes(error.code)) return undefined;
    throw error;
  }
}
