// Making HTTP Signatures (draft-cavage-http-signatures-12). signature-verify.ts checks them.
import { createHmac, type KeyObject, sign } from 'node:crypto';
import { type Random, sha256 } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { sshFingerprint } from '../common/crypto/ssh-key.js';
import { formatSignatureHeader } from './signature-header.js';

/** A key that signs requests, wherever it is kept: in memory, on a card or in an agent. */
export interface Signer {
  keyId: string;
  /** Such as `ecdsa-sha256`. `signatureAlgorithm` gives it for a public key. */
  algorithm: string;
  /** Hashes `data` and signs it. An ECDSA signature is in DER. */
  sign(data: Buffer): Promise<Buffer>;
}

export const REQUEST_TARGET = '(request-target)';
export const NONCE_HEADER = 'x-nonce';
export const CODE_HEADER = 'x-totp-code';
const NONCE_BYTES = 16;

export interface Scheme {
  family: 'ecdsa' | 'rsa' | 'ed25519' | 'hmac';
  hash: string;
}

const HASH_BY_CURVE: Record<string, string> = {
  prime256v1: 'sha256',
  secp384r1: 'sha384',
  secp521r1: 'sha512',
};

/** How a key signs unless told otherwise, which is also how ssh-agent signs with it. */
export function schemeOf(key: KeyObject): Scheme | undefined {
  if (key.asymmetricKeyType === 'rsa') return { family: 'rsa', hash: 'sha256' };
  if (key.asymmetricKeyType === 'ed25519') return { family: 'ed25519', hash: 'sha512' };
  const hash = HASH_BY_CURVE[key.asymmetricKeyDetails?.namedCurve ?? ''];
  return hash ? { family: 'ecdsa', hash } : undefined;
}

function requireScheme(key: KeyObject): Scheme {
  const scheme = schemeOf(key);
  if (scheme) return scheme;
  throw new KbmError('BadKey', 'only P-256, P-384, P-521, RSA and Ed25519 keys can sign requests');
}

/** The `algorithm` of a signer for either half of a key pair. */
export function signatureAlgorithm(key: KeyObject): string {
  const { family, hash } = requireScheme(key);
  return `${family}-${hash}`;
}

/** Signs with a private key in memory. Its `keyId` is the fingerprint that `ssh-keygen -l` prints. */
export function keySigner(key: KeyObject): Signer {
  if (key.type !== 'private') throw new KbmError('BadKey', 'signing needs a private key');
  const { family, hash } = requireScheme(key);
  return {
    keyId: sshFingerprint(key),
    algorithm: signatureAlgorithm(key),
    sign: (data) => Promise.resolve(sign(family === 'ed25519' ? null : hash, data, key)),
  };
}

/** Signs with a recovery token: its raw bytes, not their base64. `keyId` is the GUID of the token's card. */
export function hmacSigner(keyId: string, secret: Uint8Array): Signer {
  return {
    keyId,
    algorithm: 'hmac-sha256',
    sign: (data) => Promise.resolve(createHmac('sha256', secret).update(data).digest()),
  };
}

export interface RequestHead {
  method: string;
  /** The path and query, exactly as in the request line. */
  target: string;
  /** By lower-case name, as Node gives them. */
  headers: Record<string, string | string[] | undefined>;
}

export function headerValue({ headers }: RequestHead, name: string): string | undefined {
  const value = Object.hasOwn(headers, name) ? headers[name] : undefined;
  return Array.isArray(value) ? value.join(', ') : value;
}

/** The bytes that a signature over the `covered` headers signs. Throws BadSignature if one is missing. */
export function signingString(request: RequestHead, covered: readonly string[]): Buffer {
  const lines = covered.map((name) => {
    const value =
      name === REQUEST_TARGET
        ? `${request.method.toLowerCase()} ${request.target}`
        : headerValue(request, name);
    if (value === undefined) {
      throw new KbmError('BadSignature', `the signature covers the header "${name}", which was not sent`);
    }
    return `${name}: ${value}`;
  });
  // Node reads header bytes as Latin-1, so this gives back what was on the wire.
  return Buffer.from(lines.join('\n'), 'latin1');
}

export interface RequestToSign {
  method: string;
  /** The path and query, exactly as they will be sent. */
  target: string;
  body?: Uint8Array | string | undefined;
  /** From an operator's authenticator. */
  code?: string | undefined;
  /** Milliseconds since 1970. */
  now: number;
  random: Random;
}

/** The headers that sign one request, once. An absent body is covered too, so that nobody can add one. */
export async function signRequest(
  signer: Signer,
  { method, target, body = '', code, now, random }: RequestToSign,
): Promise<Record<string, string>> {
  const headers = {
    date: new Date(now).toUTCString(),
    [NONCE_HEADER]: random(NONCE_BYTES).toString('base64url'),
    digest: `SHA-256=${sha256(body).toString('base64')}`,
    ...(code !== undefined && { [CODE_HEADER]: code }),
  };
  const covered = [REQUEST_TARGET, ...Object.keys(headers)];
  const signature = await signer.sign(signingString({ method, target, headers }, covered));
  const { keyId, algorithm } = signer;
  return { ...headers, authorization: formatSignatureHeader({ keyId, algorithm, covered, signature }) };
}
