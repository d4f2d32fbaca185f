import { decodeBase64 } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';

/** A 16,384-bit RSA signature is 2,732 characters. */
const MAX_HEADER_LENGTH = 4096;
const MAX_KEY_ID_LENGTH = 256;
const MAX_COVERED = 32;

/** The parameters of `Authorization: Signature ...`. Nothing in them has been verified. */
export interface SignatureHeader {
  keyId: string;
  /** In lower case. */
  algorithm: string | undefined;
  /** Header names in lower case, in the order they are signed. */
  covered: readonly string[] | undefined;
  signature: Buffer;
}

const SCHEME = /^Signature +/i;
/** Printable ASCII but for the quote and the backslash: the draft has no escapes. */
const QUOTABLE = /^[ !#-[\]-~]+$/;
/** `created` and `expires` are the only values without quotes. */
const PARAMETER = /([A-Za-z]+)=(?:"([ !#-[\]-~]*)"|(\d+))(?:[ \t]*,[ \t]*(?!$)|$)/y;
const COVERED_NAME = /^(?:\(request-target\)|[a-z0-9_-]{1,64})$/;

// The reasons quote no value, since they reach logs.
const malformed = (reason: string) => new KbmError('BadSignature', `the Authorization header ${reason}`);

function splitParameters(header: string, start: number): Map<string, string> {
  const parameters = new Map<string, string>();
  for (PARAMETER.lastIndex = start; PARAMETER.lastIndex < header.length; ) {
    const [, name, quoted, number] = PARAMETER.exec(header) ?? [];
    if (!name) throw malformed('is not a list of name="value" parameters');
    if (parameters.has(name.toLowerCase())) throw malformed('repeats a parameter');
    parameters.set(name.toLowerCase(), quoted ?? number ?? '');
  }
  return parameters;
}

function parseCovered(list: string): string[] {
  const names = list.toLowerCase().trim().split(/ +/);
  if (names.length > MAX_COVERED) throw malformed(`covers more than ${MAX_COVERED} headers`);
  if (!names.every((name) => COVERED_NAME.test(name)))
    throw malformed('covers something that is neither a header nor (request-target)');
  if (new Set(names).size < names.length) throw malformed('covers a header twice');
  return names;
}

/** Throws BadSignature. Unknown parameters are ignored, as the draft requires. */
export function parseSignatureHeader(header: string): SignatureHeader {
  if (header.length > MAX_HEADER_LENGTH) throw malformed(`is longer than ${MAX_HEADER_LENGTH} characters`);
  const scheme = SCHEME.exec(header);
  if (!scheme) throw malformed('does not use the Signature scheme');
  const parameters = splitParameters(header, scheme[0].length);
  const keyId = parameters.get('keyid');
  if (!keyId || keyId.length > MAX_KEY_ID_LENGTH)
    throw malformed(`needs a keyId of 1 to ${MAX_KEY_ID_LENGTH} characters`);
  const signature = decodeBase64(parameters.get('signature') ?? '');
  if (!signature?.length) throw malformed('needs a signature in base64');
  const covered = parameters.get('headers');
  return {
    keyId,
    algorithm: parameters.get('algorithm')?.toLowerCase() || undefined,
    covered: covered === undefined ? undefined : parseCovered(covered),
    signature,
  };
}

export function formatSignatureHeader({ keyId, algorithm, covered, signature }: SignatureHeader): string {
  const parameters = {
    keyId,
    algorithm,
    headers: covered?.join(' '),
    signature: signature.toString('base64'),
  };
  const pairs = Object.entries(parameters).flatMap(([name, value]) => {
    if (value === undefined) return [];
    if (QUOTABLE.test(value)) return [`${name}="${value}"`];
    throw new KbmError('BadSignature', `a signature's ${name} must be printable ASCII without " or \\`);
  });
  return `Signature ${pairs.join(',')}`;
}
