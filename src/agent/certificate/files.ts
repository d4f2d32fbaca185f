// Each file holds a key together with its certificates, so one rename replaces them all.
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { access, constants } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Random } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { fileError, readIfPresent, readInput, writeDurably } from '../../common/files.js';
import { decodeUnicode, requireLegible } from '../../common/text.js';
import { NODE_DOMAIN } from '../../protocol/node-certificate.js';
import { type Credential, formatPkcs12 } from './pkcs12.js';

export interface Outputs {
  pem?: string | undefined;
  pkcs12?: { path: string; password: string } | undefined;
  groupReadable: boolean;
}

function parseCredential(pem: Buffer): Omit<Credential, 'chain'> | undefined {
  try {
    const [certificate, key] = [new X509Certificate(pem), createPrivateKey(pem)];
    const isOurs =
      certificate.subjectAltName?.endsWith(`.${NODE_DOMAIN}`) && certificate.checkPrivateKey(key);
    return isOurs ? { certificate, key } : undefined;
  } catch {
    return undefined;
  }
}

/** Undefined unless the file holds a node certificate and its key. */
export async function readCredential(path: string): Promise<Omit<Credential, 'chain'> | undefined> {
  const pem = await readIfPresent(path);
  return pem && parseCredential(pem);
}

/** Whether writing there would destroy something other than a node certificate in either format. */
export async function holdsSomethingElse(path: string): Promise<boolean> {
  const bytes = await readIfPresent(path);
  if (!bytes?.length) return false;
  return !(bytes[0] === 0x30 && bytes.includes(`.${NODE_DOMAIN}`)) && !parseCredential(bytes);
}

export function checkedPassword(password: string, source: string): string {
  if (password) return password;
  throw new KbmError('EmptyPassword', `${source} is empty`, {
    hint: 'PKCS#12 needs a password. PEM does not.',
  });
}

/** The file's first line. */
export async function readPassword(path: string): Promise<string> {
  const [line = ''] = decodeUnicode(await readInput(path)).split('\n', 1);
  const source = `the first line of ${path}`;
  return checkedPassword(requireLegible(line, source), source);
}

/** No folder is ever made: one that is missing may be on a volume that is not open, above a plain disk. */
export async function requireFolders({ pem, pkcs12 }: Outputs): Promise<void> {
  for (const folder of [pem, pkcs12?.path].flatMap((path) => (path === undefined ? [] : dirname(path)))) {
    await access(folder, constants.W_OK).catch((cause: unknown) => {
      throw fileError('write in the folder', folder, cause);
    });
  }
}

export async function writeCredential(
  outputs: Outputs,
  credential: Credential,
  random: Random,
): Promise<void> {
  const { pem, pkcs12 } = outputs;
  const { key, certificate, chain } = credential;
  const options = { mode: outputs.groupReadable ? 0o640 : 0o600 };
  if (pkcs12) await writeDurably(pkcs12.path, formatPkcs12(credential, pkcs12.password, random), options);
  // Last, because renewal goes by this file: a cut between the two is mended by the next round.
  if (pem === undefined) return;
  const blocks = [certificate, ...chain, key.export({ type: 'pkcs8', format: 'pem' })];
  await writeDurably(pem, blocks.map((block) => block.toString()).join(''), options);
}
