import {
  createHash,
  createHmac,
  hash as hashOnce,
  type KeyObject,
  timingSafeEqual,
  verify,
} from 'node:crypto';
import { ECDSASigValue } from '@peculiar/asn1-ecc';
import { AsnConvert } from '@peculiar/asn1-schema';
import { KbmError } from '../common/errors.js';
import {
  headerValue,
  NONCE_HEADER,
  REQUEST_TARGET,
  type RequestHead,
  type Scheme,
  schemeOf,
  signingString,
} from './signature.js';
import { parseSignatureHeader } from './signature-header.js';

/** How far a signed date may be from the server's clock. */
export const MAX_SKEW_MS = 300_000;

/** A request's signature and what it covers. It proves nothing until `verifySignature` accepts it. */
export interface SignedRequest {
  keyId: string;
  algorithm: string | undefined;
  covered: readonly string[];
  signature: Buffer;
  /** The signing string. */
  text: Buffer;
  /** The signed date, in milliseconds since 1970. The caller decides whether it is fresh. */
  time: number;
  /** The Digest header, if the signature covers it. */
  digest: string | undefined;
}

/** The part of it that a key is needed to check. */
type Signed = Pick<SignedRequest, 'algorithm' | 'covered' | 'signature' | 'text'>;

/** What is needed to let a verified signature work only once. */
export interface ReplayIdentity {
  /** 32 bytes, equal for every encoding of one signature. */
  id: Buffer;
  /** An honest client makes this very signature twice in one second, so a repeat cannot be refused. */
  repeatable: boolean;
}

const DATE_HEADERS = ['date', 'x-date'];
const HASHES = ['sha256', 'sha384', 'sha512'];
const HMAC: Scheme = { family: 'hmac', hash: 'sha256' };
const DIGEST_HASHES = new Map([
  ['sha-256', 'sha256'],
  ['sha-512', 'sha512'],
]);

// Date.parse alone would guess at nearly any text, and in the local time zone.
const HTTP_DATE = /^[A-Z][a-z]{2}, \d\d? [A-Z][a-z]{2} \d{4} \d\d:\d\d:\d\d (?:GMT|UTC|[+-]\d{4})$/;
const ISO_DATE = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:\d\d)$/;

function signedTime(request: RequestHead, covered: readonly string[]): number {
  const name = DATE_HEADERS.find((each) => covered.includes(each));
  if (!name) throw new KbmError('BadSignature', 'the signature does not cover the Date header');
  const date = headerValue(request, name) ?? '';
  const time = HTTP_DATE.test(date) || ISO_DATE.test(date) ? Date.parse(date) : Number.NaN;
  if (Number.isNaN(time)) throw new KbmError('BadSignature', `the signed ${name} header is not a date`);
  return time;
}

/** Undefined for a request without an Authorization header. Throws BadSignature for one that is malformed. */
export function readSignature(request: RequestHead): SignedRequest | undefined {
  const header = headerValue(request, 'authorization');
  if (header === undefined) return undefined;
  const { keyId, algorithm, signature, covered: listed } = parseSignatureHeader(header);
  const covered = listed ?? [headerValue(request, 'x-date') === undefined ? 'date' : 'x-date'];
  return {
    keyId,
    algorithm,
    covered,
    signature,
    text: signingString(request, covered),
    time: signedTime(request, covered),
    digest: covered.includes('digest') ? headerValue(request, 'digest') : undefined,
  };
}

/** Whether the signature is bound to this one request: its target, a nonce, and its body if it has one. */
export function isStrict({ covered }: SignedRequest, hasBody: boolean): boolean {
  return (
    covered.includes(REQUEST_TARGET) &&
    covered.includes(NONCE_HEADER) &&
    (!hasBody || covered.includes('digest'))
  );
}

/** False if the signature covers a digest that is not of `body`. Pass an empty body where none came. */
export function digestMatches({ digest }: SignedRequest, body: Uint8Array | string): boolean {
  if (digest === undefined) return true;
  // By hash, so that a long list cannot make us hash the body over and over.
  const claims = new Map<string, string>();
  for (const entry of digest.split(',')) {
    const [, name = '', value = ''] = /^([\w-]+)=(.*)$/.exec(entry.trim()) ?? [];
    const hash = DIGEST_HASHES.get(name.toLowerCase());
    if (hash && claims.has(hash)) return false;
    if (hash) claims.set(hash, value);
  }
  return claims.size > 0 && [...claims].every(([hash, value]) => hashOnce(hash, body, 'base64') === value);
}

/** The header may choose among the SHA-2 hashes. It never chooses the family: it can only disagree with the key. */
function chooseHash({ family, hash }: Scheme, algorithm: string | undefined): string | undefined {
  if (algorithm === undefined || algorithm === 'hs2019') return hash;
  if (family === 'ed25519') return ['ed25519', 'ed25519-sha512'].includes(algorithm) ? hash : undefined;
  return HASHES.find((each) => algorithm === `${family}-${each}`);
}

function hmacMatches({ text, signature }: Signed, hash: string, secret: Uint8Array): boolean {
  const expected = createHmac(hash, secret).update(text).digest();
  return secret.length > 0 && expected.length === signature.length && timingSafeEqual(expected, signature);
}

/** That of P-521. The parser takes milliseconds over a few kilobytes, which a stranger may send. */
const LONGEST_ECDSA_BYTES = 139;

/** The r of what looks like a DER ECDSA signature. */
function ecdsaR(signature: Buffer): Buffer | undefined {
  if (signature.length > LONGEST_ECDSA_BYTES) return undefined;
  try {
    return Buffer.from(AsnConvert.parse(signature, ECDSASigValue).r);
  } catch {
    return undefined;
  }
}

const replayId = (text: Buffer, unique: Buffer) =>
  createHash('sha256').update(text).update('\n\n').update(unique).digest();

/** `r` is that of an ECDSA signature. */
function replayIdentity({ text, signature, covered }: Signed, r: Buffer | undefined): ReplayIdentity {
  return {
    // Anyone can turn (r, s) into (r, n - s), so s is left out. OpenSSL accepts only the one DER encoding of r.
    id: replayId(text, r ?? signature),
    repeatable: !r && covered.every((name) => DATE_HEADERS.includes(name)),
  };
}

/** The identity that a signature would have if it verified, for spending one whose key is not known. */
export const unverifiedIdentity = (signed: SignedRequest) => replayIdentity(signed, ecdsaR(signed.signature));

/** Undefined unless `key` made the signature. It is a public key, or the raw bytes of an HMAC secret. */
export function verifySignature(signed: Signed, key: KeyObject | Uint8Array): ReplayIdentity | undefined {
  const scheme = key instanceof Uint8Array ? HMAC : schemeOf(key);
  const hash = scheme && chooseHash(scheme, signed.algorithm);
  if (!scheme || !hash) return undefined;
  const genuine =
    key instanceof Uint8Array
      ? hmacMatches(signed, hash, key)
      : verify(scheme.family === 'ed25519' ? null : hash, signed.text, key, signed.signature);
  if (!genuine) return undefined;
  return replayIdentity(signed, scheme.family === 'ecdsa' ? ecdsaR(signed.signature) : undefined);
}
