import { createHash } from 'node:crypto';

const TEMPLATE_COLUMNS = /.{1,65}/g;

/** 32 hex digits in either case, bare or grouped as a UUID, optionally in braces. */
function hexDigits(text: string): string | undefined {
  const bare = text.trim().replace(/^\{(.*)\}$/, '$1');
  return /^(?:[0-9a-f]{32}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})$/i.test(bare)
    ? bare.replaceAll('-', '')
    : undefined;
}

const grouped = (hex: string) => hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

/** A card's GUID as it is stored and sent: 32 upper-case hex digits. Undefined if the text is not one. */
export function normalizeGuid(text: string): string | undefined {
  return hexDigits(text)?.toUpperCase();
}

/** A UUID in lower case with hyphens, or undefined. Any version passes: firmware invents its own. */
export function normalizeUuid(text: string): string | undefined {
  const hex = hexDigits(text);
  return hex && grouped(hex.toLowerCase());
}

const sha512 = (text: string) => createHash('sha512').update(text).digest();

/** KBMAPI's recipe. It resembles a version 5 UUID, but uses SHA-512 and sets one more bit. */
function derivedUuid(text: string): string {
  const bytes = sha512(text);
  bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x50, 6);
  bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0xa0, 8);
  return grouped(bytes.toString('hex', 0, 16));
}

export interface ConfigurationIds {
  /** From the template's text as pivy writes it: 65 columns and a final line feed. */
  uuid: string;
  /** The SHA-512 of that text, in lower-case hex. */
  hash: string;
  /** What Triton's nodes call the same configuration: they hash the text unwrapped. */
  tritonUuid: string;
}

/** `template` is the binary form, so that no way of wrapping its text changes the result. */
export function configurationIds(template: Uint8Array): ConfigurationIds {
  const unwrapped = Buffer.from(template).toString('base64');
  const wrapped = unwrapped.replace(TEMPLATE_COLUMNS, '$&\n');
  return {
    uuid: derivedUuid(wrapped),
    hash: sha512(wrapped).toString('hex'),
    tritonUuid: derivedUuid(unwrapped),
  };
}

/** `token` is the raw secret. Its base64 text is what gets hashed, as on Triton's nodes. */
export function recoveryTokenUuid(token: Uint8Array): string {
  return derivedUuid(Buffer.from(token).toString('base64'));
}
