// A new server certificate from the CA that init made. The server's key is kept, so only one file is replaced, and
// at no instant does the pair on disk fail to match.
import type { KeyObject, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { x509 } from '../../common/crypto/certificate-builder.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { readPrivateKey } from '../../common/crypto/key-files.js';
import { hasCode, KbmError, UsageError } from '../../common/errors.js';
import { readText, writeDurably } from '../../common/files.js';
import {
  type Authority,
  certificateName,
  checkNames,
  localNames,
  makeServerCertificate,
  newPrivateKey,
  privateKeyPem,
  SERVER_COMMON_NAME,
} from './certificates.js';
import type { AdminOptions } from './rotate-master-key.js';

export interface ReissueRequest {
  dir: string;
  add: string[];
  remove: string[];
}

export interface Reissue {
  changed: boolean;
  certificate: string;
  names: string[];
  added: string[];
  removed: string[];
  expires: string;
}

type Ca = Authority & { certificate: X509Certificate };

async function readCa(dir: string, now: number): Promise<Ca> {
  const [pemPath, keyPath] = [join(dir, 'ca.pem'), join(dir, 'ca.key')];
  const key = await readPrivateKey(keyPath).catch((cause: unknown) => {
    if (!hasCode(cause, 'FileNotFound')) throw cause;
    throw new KbmError('NoCaKey', `${keyPath} is missing, and no certificate can be issued without it`, {
      hint: 'Put back your copy of it, or run this command on the server that has it. A new CA would lock every node out.',
    });
  });
  const certificate = (await readCertificates(pemPath)).find((each) => each.checkPrivateKey(key));
  if (!certificate) {
    throw new KbmError('WrongCaKey', `${keyPath} is not the key of the CA in ${pemPath}`, {
      hint: 'Put back the two files that "kbmapi init" made together.',
    });
  }
  if (!/^CN=KBMAPI CA \w+$/.test(certificate.subject)) {
    throw new KbmError('ForeignCa', `the CA in ${pemPath} was not made by "kbmapi init"`, {
      hint: 'Issue the certificate with the tools of that CA, and send kbmapi SIGHUP.',
    });
  }
  if (Date.parse(certificate.validTo) < now) {
    throw new KbmError('CaExpired', `the CA in ${pemPath} expired on ${certificate.validTo}`, {
      hint: "Check this machine's clock. If it is right, the nodes and the server need a new CA.",
    });
  }
  return { pem: certificate.toString(), key, certificate };
}

/** The certificate to be replaced, if there is one. Only a file as kbmapi wrote it is ever replaced. */
async function readOwn(path: string, ca: Ca): Promise<X509Certificate | undefined> {
  if (!existsSync(path)) return undefined;
  const [first, ...others] = await readCertificates(path);
  const isOurs = first?.subject === `CN=${SERVER_COMMON_NAME}` && first.verify(ca.certificate.publicKey);
  if (isOurs && others.length === 0 && !(await readText(path)).includes('PRIVATE KEY')) return first;
  const why = isOurs
    ? 'holds more than the certificate that kbmapi issued'
    : "was not issued by kbmapi with this folder's CA";
  throw new KbmError('ForeignCertificate', `${path} ${why}, so it is left alone`, {
    hint: 'Renew it where you got it. To use the CA in ca.pem instead, see that every node trusts that, and move the file aside.',
  });
}

function namesOf(certificate: X509Certificate): string[] {
  const extension = new x509.X509Certificate(certificate.toString()).getExtension(
    x509.SubjectAlternativeNameExtension,
  );
  return extension?.names.items.map(({ value }) => certificateName(value) ?? value) ?? [];
}

/** With the owner and mode that the file had, so that a server can still read what root has written. */
async function writeInPlace(path: string, text: string, dir: string, mode: number): Promise<void> {
  const old = await stat(path).catch(() => undefined);
  await writeDurably(path, text, { mode: old ? old.mode & 0o777 : mode, owner: old ?? (await stat(dir)) });
}

async function serverKey({ settings, random }: AdminOptions, dir: string): Promise<KeyObject> {
  if (existsSync(settings.tlsKey)) return readPrivateKey(settings.tlsKey);
  // After a cut here, the next run finds that the certificate is not this key's, and replaces it.
  const key = newPrivateKey(random);
  await writeInPlace(settings.tlsKey, privateKeyPem(key), dir, 0o600);
  return key;
}

export async function reissueCertificate(options: AdminOptions, request: ReissueRequest): Promise<Reissue> {
  const [add, remove] = [checkNames('--name', request.add), checkNames('--remove-name', request.remove)];
  const both = add.find((name) => remove.includes(name));
  if (both) throw new UsageError(`${both} is given to both --name and --remove-name`);
  const { tlsCertificate: path, tlsKey } = options.settings;
  const ca = await readCa(request.dir, options.clock.now());
  const old = await readOwn(path, ca);
  if (path === tlsKey)
    throw new KbmError('BadSetting', '"tlsCertificate" and "tlsKey" must be two files for this command');
  if (!old && add.length === 0)
    throw new UsageError(`${path} is missing, so give --name for every name that nodes use`);
  const had = old ? namesOf(old) : [];
  const names = [...new Set(old ? [...had, ...add] : [...add, ...localNames()])].filter(
    (name) => !remove.includes(name),
  );
  if (names.length === 0) throw new UsageError('a certificate needs at least one name');

  const key = await serverKey(options, request.dir);
  const added = names.filter((name) => !had.includes(name));
  const removed = had.filter((name) => !names.includes(name));
  const isCurrent = old?.checkPrivateKey(key) && old.validTo === ca.certificate.validTo;
  const changed = !isCurrent || added.length + removed.length > 0;
  if (changed)
    await writeInPlace(path, await makeServerCertificate(ca, key, names, options.random), request.dir, 0o644);
  const expires = new Date(ca.certificate.validTo).toISOString();
  return { changed, certificate: path, names, added, removed, expires };
}
