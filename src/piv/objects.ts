import { gunzipSync, gzipSync, inflateSync } from 'node:zlib';
import { hasCode, KbmError } from '../common/errors.js';
import { badCardData } from './errors.js';
import { formatSlot, SLOTS } from './slots.js';
import { parseTlv, requireField, tlv } from './tlv.js';

export const OBJECTS = {
  discovery: 0x7e,
  chuid: 0x5fc102,
  ccc: 0x5fc107,
  printedInformation: 0x5fc109,
  adminData: 0x5fff00,
  attestationCertificate: 0x5fff01,
} as const;

const CERTIFICATE_OBJECTS: Record<number, number> = {
  [SLOTS.authentication]: 0x5fc105,
  [SLOTS.signature]: 0x5fc10a,
  [SLOTS.keyManagement]: 0x5fc10b,
  [SLOTS.cardAuthentication]: 0x5fc101,
  [SLOTS.attestation]: OBJECTS.attestationCertificate,
};
const FIRST_RETIRED_CERTIFICATE = 0x5fc10d;

const isRetired = (slot: number) => slot >= SLOTS.firstRetired && slot <= SLOTS.lastRetired;

export function isKeySlot(slot: number): boolean {
  return isRetired(slot) || slot in CERTIFICATE_OBJECTS;
}

export function certificateObject(slot: number): number {
  const id = isRetired(slot)
    ? FIRST_RETIRED_CERTIFICATE + slot - SLOTS.firstRetired
    : CERTIFICATE_OBJECTS[slot];
  if (id === undefined) {
    throw new KbmError('BadSlot', `${formatSlot(slot)} is not a key slot`, {
      hint: 'The slots are 9a, 9c, 9d, 9e and 82 to 95.',
    });
  }
  return id;
}

/** The error detection code, which ends most objects and is always empty. */
const END = tlv(0xfe);

function sized(value: Buffer, size: number, name: string): Buffer {
  if (value.length !== size) throw new KbmError('BadCardObject', `${name} must have ${size} bytes`);
  return value;
}

export interface Chuid {
  /** 16 bytes. */
  guid: Buffer;
  /** `YYYYMMDD`. */
  expiry: string;
  /** 16 bytes. */
  holderUuid?: Buffer | undefined;
}

const CHUID = { fascN: 0x30, guid: 0x34, expiry: 0x35, holderUuid: 0x36, signature: 0x3e };
const UUID_BYTES = 16;

/** Agency 9999, system 9999, credential 999999: "not a federal card, go by the GUID". */
const NON_FEDERAL_FASC_N = Buffer.from('d4e739da739ced39ce739d836858210842108421c84210c3eb', 'hex');

export function encodeChuid({ guid, expiry, holderUuid }: Chuid): Buffer {
  return Buffer.concat([
    tlv(CHUID.fascN, NON_FEDERAL_FASC_N),
    tlv(CHUID.guid, sized(guid, UUID_BYTES, 'a GUID')),
    tlv(CHUID.expiry, sized(Buffer.from(expiry), 8, 'an expiry date')),
    ...(holderUuid ? [tlv(CHUID.holderUuid, sized(holderUuid, UUID_BYTES, 'a holder UUID'))] : []),
    tlv(CHUID.signature),
    END,
  ]);
}

/** A missing expiry date reads as empty text. */
export function parseChuid(contents: Buffer): Chuid {
  const fields = parseTlv(contents, 'the CHUID');
  const holderUuid = fields.get(CHUID.holderUuid);
  return {
    guid: requireField(fields, CHUID.guid, 'the CHUID', UUID_BYTES),
    expiry: fields.get(CHUID.expiry)?.toString('latin1') ?? '',
    ...(holderUuid?.length === UUID_BYTES && { holderUuid }),
  };
}

/** The card capability container, which Windows and macOS want to see. */
export interface Ccc {
  /** 14 random bytes. */
  cardId: Buffer;
}

const CCC_IDENTIFIER = 0xf0;
const CCC_ID_PREFIX = Buffer.from('a000000116ff02', 'hex');
const CCC_ID_BYTES = 14;
const CCC_FIXED_FIELDS = Buffer.from('f10121f20121f300f40100f50110f600f700fa00fb00fc00fd00', 'hex');

export function encodeCcc({ cardId }: Ccc): Buffer {
  const identifier = tlv(CCC_IDENTIFIER, CCC_ID_PREFIX, sized(cardId, CCC_ID_BYTES, 'a card id'));
  return Buffer.concat([identifier, CCC_FIXED_FIELDS, END]);
}

export function parseCcc(contents: Buffer): Ccc {
  const identifier = requireField(parseTlv(contents, 'the CCC'), CCC_IDENTIFIER, 'the CCC');
  return { cardId: identifier.subarray(CCC_ID_PREFIX.length) };
}

export const CERTIFICATE = { body: 0x70, info: 0x71 } as const;
const COMPRESSED = 0x01;
/** Some vendors put this mark and a two-byte length before a zlib stream. */
const ZLIB_MARK = Buffer.of(0x01, 0x00);
export const MAX_CERTIFICATE_BYTES = 64 * 1024;

export function encodeCertificateObject(der: Buffer, { compress = false } = {}): Buffer {
  const body = tlv(CERTIFICATE.body, compress ? gzipSync(der) : der);
  return Buffer.concat([body, tlv(CERTIFICATE.info, compress ? COMPRESSED : 0), END]);
}

/** Returns the certificate as DER. The factory's attestation object has no info field. */
export function parseCertificateObject(contents: Buffer): Buffer {
  const fields = parseTlv(contents, 'a certificate object');
  const body = requireField(fields, CERTIFICATE.body, 'a certificate object');
  if (!((fields.get(CERTIFICATE.info)?.[0] ?? 0) & COMPRESSED)) return body;
  const limit = { maxOutputLength: MAX_CERTIFICATE_BYTES };
  try {
    return body.subarray(0, 2).equals(ZLIB_MARK)
      ? inflateSync(body.subarray(4), limit)
      : gunzipSync(body, limit);
  } catch (cause) {
    const problem = hasCode(cause, 'ERR_BUFFER_TOO_LARGE')
      ? `inflates past the limit of ${MAX_CERTIFICATE_BYTES} bytes`
      : 'cannot be decompressed';
    throw badCardData(`a certificate ${problem}`, cause);
  }
}

/** Only the PIN reads this object, so ykman and pivy keep the management key in it. */
export interface PrintedInformation {
  managementKey?: Buffer | undefined;
}

const PRINTED = { protectedData: 0x88, managementKey: 0x89 };

export function encodePrintedInformation({ managementKey }: PrintedInformation): Buffer {
  return tlv(PRINTED.protectedData, ...(managementKey ? [tlv(PRINTED.managementKey, managementKey)] : []));
}

export function parsePrintedInformation(contents: Buffer): PrintedInformation {
  const what = 'the printed information';
  const inner = parseTlv(contents, what).get(PRINTED.protectedData);
  return { managementKey: inner && parseTlv(inner, what).get(PRINTED.managementKey) };
}

/** ykman's notes on a card. The card enforces none of them. */
export interface AdminData {
  pukBlocked: boolean;
  /** The management key is in the printed information. */
  managementKeyStored: boolean;
  /** Marks the deprecated scheme that derives the management key from the PIN. */
  salt?: Buffer | undefined;
  /** Seconds since 1970. */
  pinChangedAt?: number | undefined;
}

const ADMIN = { envelope: 0x80, flags: 0x81, salt: 0x82, pinChangedAt: 0x83 };
const PUK_BLOCKED = 0x01;
const KEY_STORED = 0x02;

export function encodeAdminData({ pukBlocked, managementKeyStored, salt, pinChangedAt }: AdminData): Buffer {
  const fields = [tlv(ADMIN.flags, (pukBlocked ? PUK_BLOCKED : 0) | (managementKeyStored ? KEY_STORED : 0))];
  if (salt) fields.push(tlv(ADMIN.salt, salt));
  if (pinChangedAt !== undefined) {
    const time = Buffer.alloc(4);
    time.writeUInt32BE(pinChangedAt);
    fields.push(tlv(ADMIN.pinChangedAt, time));
  }
  return tlv(ADMIN.envelope, ...fields);
}

export function parseAdminData(contents: Buffer): AdminData {
  const what = 'the admin data';
  const fields = parseTlv(requireField(parseTlv(contents, what), ADMIN.envelope, what), what);
  const flags = fields.get(ADMIN.flags)?.[0] ?? 0;
  return {
    pukBlocked: (flags & PUK_BLOCKED) !== 0,
    managementKeyStored: (flags & KEY_STORED) !== 0,
    salt: fields.get(ADMIN.salt),
    pinChangedAt: fields.has(ADMIN.pinChangedAt)
      ? requireField(fields, ADMIN.pinChangedAt, what, 4).readUInt32BE()
      : undefined,
  };
}
