// A challenge lets a holder somewhere else open one part of an ebox. The response brings the share back, sealed to a
// temporary key that never leaves the recovering machine's memory.
import { randomBytes } from 'node:crypto';
import type { Random } from '../common/bytes.js';
import { EcPrivateKey, type EcPublicKey, type KeyAgreement, sameEcKey } from '../common/crypto/ec.js';
import { KbmError } from '../common/errors.js';
import { guessText } from '../common/text.js';
import { type Box, checkedBox, encodeBox, openBox, parseBox, sealBox } from './box.js';
import { type EboxConfig, isShareOf } from './ebox.js';
import { bytes8, damaged, type Field, join, mistaken, pointField, Reader } from './wire.js';

const VERSION = 1;
const TYPE_RECOVERY = 1;
const ATTRIBUTE = { hostname: 1, createdAt: 2, description: 3, verification: 4 } as const;
const RESPONSE_TAG = { partId: 1, share: 2 } as const;
const MAX_TEXT_BYTES = 254;
const VERIFICATION_BYTES = 4;

const textOf = (bytes: Buffer | undefined) => bytes && guessText(bytes);

export interface ChallengeRequest {
  config: EboxConfig;
  partId: number;
  /** From `temporaryKeysFor(config)`. */
  temporaryKeys: EcPrivateKey[];
  hostname: string;
  description: string;
  createdAt: Date;
}

/** Anybody can make a challenge, so the attributes are only claims, and any may be absent. Print them with `printable`. */
export interface OpenedChallenge {
  partId: number;
  hostname: string | undefined;
  description: string | undefined;
  createdAt: Date | undefined;
  /** Four numbers from 0 to 255, for both ends to compare over a second channel. */
  verification: number[] | undefined;
  temporaryKey: EcPublicKey;
  partBox: Box;
}

/** One for each curve among the parts. A response does not name its configuration, so never share these between two. */
export function temporaryKeysFor({ parts }: EboxConfig, random: Random = randomBytes): EcPrivateKey[] {
  return [...new Set(parts.map(({ key }) => key.curve))].map((curve) => EcPrivateKey.generate(curve, random));
}

/** Cuts between characters. */
function shortText(text: string): Field {
  const bytes = Buffer.alloc(MAX_TEXT_BYTES);
  return bytes8(bytes.subarray(0, bytes.write(text.replaceAll('\0', ''))));
}

function timeField(time: Date): Field {
  const seconds = Buffer.alloc(8);
  seconds.writeBigUInt64BE(BigInt(Math.max(0, Math.floor(time.getTime() / 1000))));
  return bytes8(seconds);
}

function readTime(field: Buffer | undefined): Date | undefined {
  const time = new Date(field?.length === 8 ? Number(field.readBigUInt64BE()) * 1000 : NaN);
  return Number.isNaN(time.getTime()) ? undefined : time;
}

export function createChallenge(
  request: ChallengeRequest,
  random: Random = randomBytes,
): { bytes: Buffer; verification: number[] } {
  const { config, partId } = request;
  const part = config.type === 'recovery' ? config.parts[partId - 1] : undefined;
  if (!part) throw new KbmError('NoSuchPart', `the configuration has no recovery part ${partId}`);
  const temporary = request.temporaryKeys.find(({ publicKey }) => publicKey.curve === part.key.curve);
  if (!temporary) throw new KbmError('BadKey', `there is no temporary key on ${part.key.curve}`);
  const { cipher, kdf, ephemeral, nonce, iv, ciphertext } = part.box;
  if (ciphertext.length > 255) throw damaged('ebox', `part ${partId} holds more than a share`);
  const verification = random(VERIFICATION_BYTES);
  // No end tag: pivy refuses a challenge that has one.
  const message = join([
    [VERSION, TYPE_RECOVERY, partId, pointField(temporary.publicKey)],
    [pointField(ephemeral), bytes8(nonce), bytes8(iv), bytes8(ciphertext)],
    [ATTRIBUTE.hostname, shortText(request.hostname)],
    [ATTRIBUTE.createdAt, timeField(request.createdAt)],
    [ATTRIBUTE.description, shortText(request.description)],
    [ATTRIBUTE.verification, bytes8(verification)],
  ]);
  const box = sealBox(
    part.key,
    message,
    { address: { guid: part.guid, slot: part.slot }, cipher, kdf },
    random,
  );
  return { bytes: encodeBox(box), verification: [...verification] };
}

/** The sealed challenge. Its `recipient` and `address` say which card or key opens it. */
export function parseChallenge(bytes: Uint8Array): Box {
  const box = parseBox(bytes, 'challenge');
  if (!box.address) throw mistaken('challenge', 'it names no card, so it may be a response');
  return box;
}

/** The first ECDH. The share stays sealed, so that the holder can be asked before `createResponse`. */
export async function openChallenge(sealed: Box, agreement: KeyAgreement): Promise<OpenedChallenge> {
  const reader = new Reader('challenge', await openBox(sealed, agreement, 'challenge'));
  if (reader.u8() !== VERSION || reader.u8() !== TYPE_RECOVERY) {
    throw mistaken('challenge', 'the box holds some other message');
  }
  const { curve } = sealed.recipient;
  const [partId, temporaryKey, ephemeral] = [reader.u8(), reader.point(curve), reader.point(curve)];
  const [nonce, iv, ciphertext] = [reader.bytes8(), reader.bytes8(), reader.bytes8()];
  const attributes = new Map<number, Buffer>();
  while (!reader.atEnd) attributes.set(reader.u8(), reader.bytes8());
  const verification = attributes.get(ATTRIBUTE.verification);
  return {
    partId,
    hostname: textOf(attributes.get(ATTRIBUTE.hostname)),
    description: textOf(attributes.get(ATTRIBUTE.description)),
    createdAt: readTime(attributes.get(ATTRIBUTE.createdAt)),
    verification: verification?.length === VERIFICATION_BYTES ? [...verification] : undefined,
    temporaryKey,
    partBox: checkedBox(reader, { ...sealed, ephemeral, nonce, iv, ciphertext }),
  };
}

/** The second ECDH. */
export async function createResponse(
  { partId, partBox, temporaryKey }: OpenedChallenge,
  agreement: KeyAgreement,
  random: Random = randomBytes,
): Promise<Buffer> {
  const share = await openBox(partBox, agreement, 'challenge');
  // Otherwise a challenge could have a holder open anything sealed to them, such as a whole disk key.
  if (!isShareOf(partId, share))
    throw damaged('challenge', `what it asks for is not the share of part ${partId}`);
  const message = join([RESPONSE_TAG.partId, partId, RESPONSE_TAG.share, bytes8(share)]);
  return encodeBox(sealBox(temporaryKey, message, {}, random));
}

/** Throws DamagedResponse, ForeignResponse if it answers some other challenge, or BadShare. */
export async function openResponse(
  bytes: Uint8Array,
  temporaryKeys: KeyAgreement[],
): Promise<{ partId: number; share: Buffer }> {
  const box = parseBox(bytes, 'response');
  const temporary = temporaryKeys.find(({ publicKey }) => sameEcKey(publicKey, box.recipient));
  if (!temporary && box.address) throw mistaken('response', 'it names a card, so it may be the challenge');
  if (!temporary) {
    throw new KbmError('ForeignResponse', 'the response answers a challenge from another recovery', {
      hint: 'A challenge lasts only as long as the command that printed it. Send the holder the current one.',
    });
  }
  const reader = new Reader('response', await openBox(box, temporary, 'response'));
  let partId: number | undefined;
  let share: Buffer | undefined;
  while (!reader.atEnd) {
    const tag = reader.u8();
    if (tag === RESPONSE_TAG.partId) partId = reader.u8();
    else if (tag === RESPONSE_TAG.share) share = reader.bytes8();
    else if (tag !== 0) throw reader.damaged('it has an unknown field');
  }
  if (partId === undefined || !share) throw reader.damaged('it lacks the part id or the share');
  if (!isShareOf(partId, share)) {
    throw new KbmError('BadShare', `the response for part ${partId} does not hold that part's share`, {
      hint: 'Ask that holder to answer again, or ask another.',
    });
  }
  return { partId, share };
}
