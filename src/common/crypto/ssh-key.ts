// OpenSSH public keys. Every boot and every PIN release reads one, so this uses node:crypto and not sshpk.
import { createHash, createPublicKey, type KeyObject } from 'node:crypto';
import { decodeBase64 } from '../bytes.js';
import { ecFromKeyObject, isCurve, pointToKeyObject } from './ec.js';
import { KbmError } from '../errors.js';
import { decodeText } from '../text.js';

/** A 16,384-bit RSA key is about 2 KiB. */
const MAX_BLOB_BYTES = 4096;

const badKey = (reason: string) => new KbmError('BadKey', `not an SSH public key: ${reason}`);

function splitFields(blob: Buffer): Buffer[] {
  if (blob.length > MAX_BLOB_BYTES) throw badKey('it is too long');
  const fields: Buffer[] = [];
  for (let offset = 0; offset < blob.length; ) {
    const end = offset + 4 > blob.length ? Infinity : offset + 4 + blob.readUInt32BE(offset);
    if (end > blob.length) throw badKey('it is cut short');
    fields.push(blob.subarray(offset + 4, end));
    offset = end;
  }
  return fields;
}

function joinFields(...fields: (Buffer | string)[]): Buffer {
  return Buffer.concat(
    fields.flatMap((field) => {
      const length = Buffer.alloc(4);
      length.writeUInt32BE(Buffer.byteLength(field));
      return [length, Buffer.from(field)];
    }),
  );
}

const fromMpint = (value: Buffer) => value.subarray(value[0] === 0 ? 1 : 0).toString('base64url');

function toMpint(base64url = ''): Buffer {
  const value = Buffer.from(base64url, 'base64url');
  return (value[0] ?? 0) >= 0x80 ? Buffer.concat([Buffer.of(0), value]) : value;
}

/** Reads the binary form of an ECDSA, RSA or Ed25519 key. */
export function parseSshBlob(blob: Buffer): KeyObject {
  const [name, first, second, ...extra] = splitFields(blob);
  const type = name?.toString();
  if (!first || extra.length > 0) throw badKey('it has the wrong number of fields');
  const curve = first.toString();
  if (second && isCurve(curve) && type === `ecdsa-sha2-${curve}`) return pointToKeyObject(curve, second);
  if (second?.length && first.length && type === 'ssh-rsa') {
    return createPublicKey({ key: { kty: 'RSA', e: fromMpint(first), n: fromMpint(second) }, format: 'jwk' });
  }
  if (!second && first.length === 32 && type === 'ssh-ed25519') {
    return createPublicKey({
      key: { kty: 'OKP', crv: 'Ed25519', x: first.toString('base64url') },
      format: 'jwk',
    });
  }
  throw badKey('only ECDSA, RSA and Ed25519 keys are supported');
}

/** The binary form of a key's public half. */
export function toSshBlob(key: KeyObject): Buffer {
  const ec = ecFromKeyObject(key);
  if (ec) return joinFields(`ecdsa-sha2-${ec.curve}`, ec.curve, ec.point);
  if (key.asymmetricKeyType === 'rsa') {
    const { e, n } = key.export({ format: 'jwk' });
    return joinFields('ssh-rsa', toMpint(e), toMpint(n));
  }
  if (key.asymmetricKeyType === 'ed25519') {
    return joinFields('ssh-ed25519', Buffer.from(key.export({ format: 'jwk' }).x ?? '', 'base64url'));
  }
  throw new KbmError('BadKey', 'only P-256, P-384, P-521, RSA and Ed25519 keys are supported');
}

/** Reads `TYPE BASE64 [COMMENT]`, also when mail has wrapped it over several lines. */
export function parseSshKey(input: Uint8Array | string): KeyObject {
  const words = decodeText(input).split(/[\s>]+/);
  const start = words.findIndex((word) => /^(ssh-|ecdsa-|sk-)/i.test(word));
  if (start < 0) throw badKey('expected a line such as "ecdsa-sha2-nistp256 AAAA..."');
  let base64 = '';
  let failure: unknown = badKey('it is not valid base64');
  // Only the key's own lengths say where it ends and the comment begins.
  for (const word of words.slice(start + 1, start + 200)) {
    base64 += word;
    if (base64.length > 2 * MAX_BLOB_BYTES) throw badKey('it is too long');
    const blob = decodeBase64(base64);
    if (!blob) continue;
    try {
      return parseSshBlob(blob);
    } catch (error) {
      failure = error;
      if (base64.endsWith('=')) break;
    }
  }
  throw failure;
}

/** One `authorized_keys` line, without a comment. */
export function formatSshKey(key: KeyObject): string {
  const blob = toSshBlob(key);
  return `${String(splitFields(blob)[0])} ${blob.toString('base64')}`;
}

/** `sha256` as ssh-keygen prints it; `md5` as Triton's clients send it, in colon-separated pairs. */
export function sshFingerprint(key: KeyObject, hash: 'sha256' | 'md5' = 'sha256'): string {
  const digest = createHash(hash).update(toSshBlob(key)).digest();
  if (hash === 'md5') return digest.toString('hex').replace(/(..)(?!$)/g, '$1:');
  return `SHA256:${digest.toString('base64').replace(/=+$/, '')}`;
}

export function samePublicKey(left: KeyObject, right: KeyObject): boolean {
  return toSshBlob(left).equals(toSshBlob(right));
}
