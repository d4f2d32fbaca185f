// The two structures that a node writes. They are fixed, and the X.509 library would stay in kbmd's memory for good.
import {
  createCipheriv,
  createHmac,
  createPublicKey,
  hash,
  type KeyObject,
  pbkdf2Sync,
  sign,
  type X509Certificate,
} from 'node:crypto';
import { type Random, sha256 } from '../../common/bytes.js';
import { formatPem } from '../../common/crypto/pem.js';
import { DER, tlv, unsignedBytes } from '../../piv/tlv.js';

/** For the key and for the MAC alike, since a guesser would attack the cheaper. */
const ITERATIONS = 100_000;

const sequence = (...parts: Buffer[]) => tlv(DER.sequence, ...parts);
const set = (...parts: Buffer[]) => tlv(0x31, ...parts);
const octets = (bytes: Buffer) => tlv(0x04, bytes);
const tagged = (...parts: Buffer[]) => tlv(0xa0, ...parts);
const NULL = tlv(0x05);

function integer(value: number): Buffer {
  const bytes = unsignedBytes(value);
  return bytes.readUInt8() < 0x80 ? tlv(DER.integer, bytes) : tlv(DER.integer, 0, bytes);
}

function oid(dotted: string): Buffer {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number);
  const base128 = (arc: number, more = 0): number[] => [
    ...(arc >> 7 ? base128(arc >> 7, 0x80) : []),
    (arc & 0x7f) | more,
  ];
  return tlv(0x06, ...[first * 40 + second, ...rest].flatMap((arc) => base128(arc)));
}

const OIDS = {
  commonName: oid('2.5.4.3'),
  ecdsaWithSha256: oid('1.2.840.10045.4.3.2'),
  sha256: oid('2.16.840.1.101.3.4.2.1'),
  hmacWithSha256: oid('1.2.840.113549.2.9'),
  aes256Cbc: oid('2.16.840.1.101.3.4.1.42'),
  pbkdf2: oid('1.2.840.113549.1.5.12'),
  pbes2: oid('1.2.840.113549.1.5.13'),
  data: oid('1.2.840.113549.1.7.1'),
  friendlyName: oid('1.2.840.113549.1.9.20'),
  localKeyId: oid('1.2.840.113549.1.9.21'),
  x509Certificate: oid('1.2.840.113549.1.9.22.1'),
  shroudedKeyBag: oid('1.2.840.113549.1.12.10.1.2'),
  certificateBag: oid('1.2.840.113549.1.12.10.1.3'),
};

/** A PKCS#10 request (RFC 2986) in PEM, for an EC key. */
export function formatCsr(key: KeyObject, commonName: string): string {
  const subject = sequence(set(sequence(OIDS.commonName, tlv(0x0c, Buffer.from(commonName)))));
  const spki = createPublicKey(key).export({ type: 'spki', format: 'der' });
  const info = sequence(integer(0), subject, spki, tagged());
  const signature = tlv(DER.bitString, 0, sign('sha256', info, key));
  return formatPem('CERTIFICATE REQUEST', sequence(info, sequence(OIDS.ecdsaWithSha256), signature));
}

const bmp = (text: string) => Buffer.from(text, 'utf16le').swap16();
const dataContent = (content: Buffer) => sequence(OIDS.data, tagged(octets(content)));

/** PBES2 (RFC 8018). Node's own export would fix the iterations at 2,048. */
function encryptKey(key: KeyObject, password: string, random: Random): Buffer {
  const [salt, iv] = [random(16), random(16)];
  const cipher = createCipheriv('aes-256-cbc', pbkdf2Sync(password, salt, ITERATIONS, 32, 'sha256'), iv);
  const encrypted = Buffer.concat([
    cipher.update(key.export({ type: 'pkcs8', format: 'der' })),
    cipher.final(),
  ]);
  const derivation = sequence(octets(salt), integer(ITERATIONS), sequence(OIDS.hmacWithSha256, NULL));
  const scheme = sequence(sequence(OIDS.pbkdf2, derivation), sequence(OIDS.aes256Cbc, octets(iv)));
  return sequence(sequence(OIDS.pbes2, scheme), octets(encrypted));
}

/** RFC 7292, appendix B.2, for a MAC key of one hash's length. */
function macKey(password: string, salt: Buffer): Buffer {
  const inBlocks = (bytes: Buffer) => Buffer.alloc(Math.ceil(bytes.length / 64) * 64, bytes);
  const key = sha256(Buffer.concat([Buffer.alloc(64, 3), inBlocks(salt), inBlocks(bmp(`${password}\0`))]));
  // In place: a hash object and a buffer for each round left kbmd a third larger.
  for (let round = 1; round < ITERATIONS; round++) key.write(hash('sha256', key, 'hex'), 'hex');
  return key;
}

export interface Credential {
  key: KeyObject;
  certificate: X509Certificate;
  chain: X509Certificate[];
}

/** PKCS#12 (RFC 7292), under the alias "node". The certificates are public, so only the key is encrypted. */
export function formatPkcs12(
  { key, certificate, chain }: Credential,
  password: string,
  random: Random,
): Buffer {
  const pairing = set(
    sequence(OIDS.friendlyName, set(tlv(0x1e, bmp('node')))),
    sequence(OIDS.localKeyId, set(octets(sha256(certificate.raw)))),
  );
  const bag = ({ raw }: X509Certificate, ...attributes: Buffer[]) =>
    sequence(OIDS.certificateBag, tagged(sequence(OIDS.x509Certificate, tagged(octets(raw)))), ...attributes);
  const keyBag = sequence(OIDS.shroudedKeyBag, tagged(encryptKey(key, password, random)), pairing);
  const safe = sequence(
    dataContent(sequence(bag(certificate, pairing), ...chain.map((each) => bag(each)))),
    dataContent(sequence(keyBag)),
  );
  const salt = random(16);
  const mac = createHmac('sha256', macKey(password, salt)).update(safe).digest();
  const macData = sequence(
    sequence(sequence(OIDS.sha256, NULL), octets(mac)),
    octets(salt),
    integer(ITERATIONS),
  );
  return sequence(integer(3), dataContent(safe), macData);
}
