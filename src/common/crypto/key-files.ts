import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import { KbmError, messageOf } from '../errors.js';
import { readText } from '../files.js';
import { formatPem, parsePem } from './pem.js';
import { parseSshBlob, parseSshKey } from './ssh-key.js';

/** Called only when the key turns out to be encrypted. */
export type AskPassphrase = (path: string) => Promise<string>;

/** The key in standard wrapping, and whether it needs a passphrase. */
function findPrivateKey(text: string): { pem: string; isOpenSsh: boolean; isEncrypted: boolean } | undefined {
  // OpenSSL's old encrypted form has headers in the block, which only its own parser reads.
  if (text.includes('Proc-Type: 4,ENCRYPTED')) {
    return { pem: text.replace(/^[ \t>]+|[ \t]+$/gm, ''), isOpenSsh: false, isEncrypted: true };
  }
  const block = parsePem(text).find(({ label }) => label.endsWith('PRIVATE KEY'));
  if (!block) return undefined;
  const isOpenSsh = block.label.startsWith('OPENSSH');
  // In OpenSSH's form the cipher's name follows a 15-byte magic and its own length.
  const isEncrypted = isOpenSsh
    ? block.der.toString('latin1', 19, 23) !== 'none'
    : block.label.startsWith('ENCRYPTED');
  return { pem: formatPem(block.label, block.der), isOpenSsh, isEncrypted };
}

async function importOpenSshKey(pem: string, passphrase: string | undefined): Promise<KeyObject> {
  const { default: sshpk } = await import('sshpk');
  const key = sshpk.parsePrivateKey(pem, 'ssh-private', { passphrase });
  if (key.type !== 'ed25519') return createPrivateKey(key.toString('pkcs8'));
  // The seed goes across as plain bytes, so nothing can take a leading zero for padding.
  const part = (name: string) => key.parts.find((each) => each.name === name)?.data.toString('base64url');
  return createPrivateKey({ key: { kty: 'OKP', crv: 'Ed25519', d: part('k'), x: part('A') }, format: 'jwk' });
}

function naming<T>(path: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new KbmError('BadKey', `${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Reads a PKCS#8, PKCS#1, SEC1 or OpenSSH private key, encrypted or not. */
export async function readPrivateKey(path: string, askPassphrase?: AskPassphrase): Promise<KeyObject> {
  return parsePrivateKey(await readText(path), path, askPassphrase);
}

async function parsePrivateKey(
  text: string,
  path: string,
  askPassphrase?: AskPassphrase,
): Promise<KeyObject> {
  const found = naming(path, () => findPrivateKey(text));
  if (!found) {
    throw new KbmError('BadKey', `${path} holds no private key`, {
      hint: 'Give the file that begins with "-----BEGIN ... PRIVATE KEY-----", not its .pub.',
    });
  }
  if (found.isEncrypted && !askPassphrase)
    throw new KbmError('PassphraseNeeded', `${path} needs a passphrase`);
  const passphrase = found.isEncrypted ? await askPassphrase?.(path) : undefined;
  try {
    if (found.isOpenSsh) return await importOpenSshKey(found.pem, passphrase);
    return createPrivateKey({ key: found.pem, passphrase });
  } catch {
    // The parsers' own messages can quote the key.
    if (found.isEncrypted) throw new KbmError('WrongPassphrase', `the passphrase does not open ${path}`);
    throw new KbmError('BadKey', `the private key in ${path} is damaged or of an unsupported type`);
  }
}

function parsePublicKey(text: string): KeyObject {
  const rfc4716 = /BEGIN SSH2 PUBLIC KEY -+\n([^]*)\n\s*-+ END SSH2/.exec(text.slice(0, 16_384))?.[1];
  if (rfc4716) return parseSshBlob(Buffer.from(rfc4716.replace(/^[^\n:]*:(.*\\\n)*.*$/gm, ''), 'base64'));
  const block = parsePem(text)[0];
  if (!block) return parseSshKey(text);
  if (block.label === 'CERTIFICATE') return new X509Certificate(block.der).publicKey;
  if (block.label.endsWith('PUBLIC KEY')) return createPublicKey(formatPem(block.label, block.der));
  throw new KbmError('BadKey', `expected a public key, but found a block of type ${block.label}`);
}

/** Reads an OpenSSH line, a PuTTY export, or a PEM public key or certificate. */
export async function readPublicKey(path: string): Promise<KeyObject> {
  // A key that has been commented out is one that somebody meant to revoke.
  const text = (await readText(path)).replace(/^[ \t]*#.*$/gm, '');
  return naming(path, () => parsePublicKey(text));
}

/** The public half of whichever half the text of the file at `path` holds. */
export async function parseEitherKey(
  text: string,
  path: string,
  askPassphrase?: AskPassphrase,
): Promise<KeyObject> {
  if (!text.includes('PRIVATE KEY')) return naming(path, () => parsePublicKey(text));
  return createPublicKey(await parsePrivateKey(text, path, askPassphrase));
}
