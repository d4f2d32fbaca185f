import { createCipheriv, createHmac, type KeyObject, pbkdf2Sync, type X509Certificate } from 'node:crypto';
import { ContentInfo, id_data } from '@peculiar/asn1-cms';
import * as pfx from '@peculiar/asn1-pfx';
import { EncryptedData, EncryptedPrivateKeyInfo } from '@peculiar/asn1-pkcs8';
import { FriendlyName, id_pkcs9_at_friendlyName, id_pkcs9_at_localKeyId } from '@peculiar/asn1-pkcs9';
import { DigestInfo, sha256 as sha256Algorithm } from '@peculiar/asn1-rsa';
import { AsnConvert, AsnProp, AsnPropTypes, OctetString } from '@peculiar/asn1-schema';
import { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import { type Random, sha256 } from '../../common/bytes.js';

/** For the key and for the MAC alike, since a guesser would attack the cheaper. */
const ITERATIONS = 100_000;

const HMAC_WITH_SHA256 = '1.2.840.113549.2.9';
const AES_256_CBC = '2.16.840.1.101.3.4.1.42';
const PBKDF2 = '1.2.840.113549.1.5.12';
const PBES2 = '1.2.840.113549.1.5.13';

const encode = (value: object) => AsnConvert.serialize(value);
const octets = (bytes: Buffer | ArrayBuffer) => encode(new OctetString(bytes));
const algorithm = (id: string, parameters: ArrayBuffer | null) =>
  new AlgorithmIdentifier({ algorithm: id, parameters });

// The library has no schemas for RFC 8018. AsnProp is a decorator, and declares the fields in their order.
class Pbkdf2Parameters {
  readonly iterations = ITERATIONS;
  readonly prf = algorithm(HMAC_WITH_SHA256, null);
  constructor(readonly salt: OctetString) {}
}
AsnProp({ type: OctetString })(Pbkdf2Parameters.prototype, 'salt');
AsnProp({ type: AsnPropTypes.Integer })(Pbkdf2Parameters.prototype, 'iterations');
AsnProp({ type: AlgorithmIdentifier })(Pbkdf2Parameters.prototype, 'prf');

class Pbes2Parameters {
  constructor(
    readonly derivation: AlgorithmIdentifier,
    readonly cipher: AlgorithmIdentifier,
  ) {}
}
AsnProp({ type: AlgorithmIdentifier })(Pbes2Parameters.prototype, 'derivation');
AsnProp({ type: AlgorithmIdentifier })(Pbes2Parameters.prototype, 'cipher');

/** PBES2. Node's own export would fix the iterations at 2,048. */
function encryptKey(key: KeyObject, password: string, random: Random): EncryptedPrivateKeyInfo {
  const [salt, iv] = [random(16), random(16)];
  const cipher = createCipheriv('aes-256-cbc', pbkdf2Sync(password, salt, ITERATIONS, 32, 'sha256'), iv);
  const plain = key.export({ type: 'pkcs8', format: 'der' });
  const scheme = new Pbes2Parameters(
    algorithm(PBKDF2, encode(new Pbkdf2Parameters(new OctetString(salt)))),
    algorithm(AES_256_CBC, octets(iv)),
  );
  return new EncryptedPrivateKeyInfo({
    encryptionAlgorithm: algorithm(PBES2, encode(scheme)),
    encryptedData: new EncryptedData(Buffer.concat([cipher.update(plain), cipher.final()])),
  });
}

/** RFC 7292, appendix B.2, for a MAC key of one hash's length. Neither Node nor the library has it. */
function macKey(password: string, salt: Buffer): Buffer {
  const inBlocks = (bytes: Buffer) => Buffer.alloc(Math.ceil(bytes.length / 64) * 64, bytes);
  const secret = Buffer.from(`${password}\0`, 'utf16le').swap16();
  let key: Buffer = Buffer.concat([Buffer.alloc(64, 3), inBlocks(salt), inBlocks(secret)]);
  for (let round = 0; round < ITERATIONS; round++) key = sha256(key);
  return key;
}

/** The constructor of this class drops its argument. */
const attribute = (attrId: string, value: ArrayBuffer) =>
  Object.assign(new pfx.PKCS12Attribute(), { attrId, attrValues: [value] });

const dataContent = (content: ArrayBuffer) =>
  new ContentInfo({ contentType: id_data, content: octets(content) });

function certificateBag({ raw }: X509Certificate): pfx.SafeBag {
  const bag = new pfx.CertBag({ certId: pfx.id_x509Certificate, certValue: octets(raw) });
  return new pfx.SafeBag({ bagId: pfx.id_certBag, bagValue: encode(bag) });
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
  const ownBag = certificateBag(certificate);
  const keyBag = new pfx.SafeBag({
    bagId: pfx.id_pkcs8ShroudedKeyBag,
    bagValue: encode(encryptKey(key, password, random)),
  });
  ownBag.bagAttributes = keyBag.bagAttributes = [
    attribute(id_pkcs9_at_friendlyName, encode(new FriendlyName('node'))),
    attribute(id_pkcs9_at_localKeyId, octets(sha256(certificate.raw))),
  ];
  const contents = [[ownBag, ...chain.map(certificateBag)], [keyBag]].map((bags) =>
    dataContent(encode(new pfx.SafeContents(bags))),
  );
  const safe = encode(new pfx.AuthenticatedSafe(contents));
  const salt = random(16);
  const mac = createHmac('sha256', macKey(password, salt)).update(Buffer.from(safe)).digest();
  const macData = new pfx.MacData({
    mac: new DigestInfo({ digestAlgorithm: sha256Algorithm, digest: new OctetString(mac) }),
    macSalt: new OctetString(salt),
    iterations: ITERATIONS,
  });
  return Buffer.from(encode(new pfx.PFX({ version: 3, authSafe: dataContent(safe), macData })));
}
