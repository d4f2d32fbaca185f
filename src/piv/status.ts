/** ISO 7816 status words, named for what they mean on a YubiKey. */
export const SW = {
  ok: 0x9000,
  /** The low four bits are the tries left. */
  wrongPin: 0x63c0,
  wrongLength: 0x6700,
  notAuthenticated: 0x6982,
  blocked: 0x6983,
  notAllowed: 0x6985,
  badData: 0x6a80,
  notFound: 0x6a82,
  storageFull: 0x6a84,
  badParameters: 0x6a86,
  noSuchKey: 0x6a88,
  unknownInstruction: 0x6d00,
  unknownClass: 0x6e00,
} as const;

const MEANINGS: Record<number, string> = {
  [SW.wrongLength]: 'the command has the wrong length',
  [SW.notAuthenticated]: 'it needs the PIN, the management key or a touch',
  [SW.blocked]: 'the PIN or PUK is blocked',
  [SW.notAllowed]: 'it is not allowed in this state',
  [SW.badData]: 'the slot is empty, or the key type or data does not suit it',
  [SW.notFound]: 'there is no such object',
  [SW.storageFull]: 'its storage is full',
  [SW.badParameters]: 'there is no such slot',
  [SW.noSuchKey]: 'the slot is empty',
  [SW.unknownInstruction]: 'this model lacks the command',
};

export function describeStatus(status: number): string {
  const word = `status ${status.toString(16).toUpperCase().padStart(4, '0')}`;
  const meaning = MEANINGS[status];
  return meaning ? `${meaning} (${word})` : word;
}

export function statusBytes(status: number): Buffer {
  return Buffer.of(status >> 8, status & 0xff);
}
