import { createPublicKey, sign, verify, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { buildCertificate } from '../../../src/common/crypto/certificate-builder.js';
import { readCertificates } from '../../../src/common/crypto/certificate-files.js';
import {
  compressedPoint,
  EcPrivateKey,
  ecPublicKey,
  ecToKeyObject,
  pointToKeyObject,
} from '../../../src/common/crypto/ec.js';
import { readPrivateKey, readPublicKey } from '../../../src/common/crypto/key-files.js';
import { formatPem } from '../../../src/common/crypto/pem.js';
import {
  formatSshKey,
  parseSshKey,
  samePublicKey,
  sshFingerprint,
} from '../../../src/common/crypto/ssh-key.js';
import { describeNeeding } from '../../support/needs.js';
import { succeed } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';

const asSaved = {
  clean: (text) => text,
  'CRLF and a BOM': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'one line': (text) => text.replaceAll('\n', ' '),
  quoted: (text) => text.replace(/^/gm, '>\u00a0'),
};

function save(contents) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, contents);
  return path;
}

describeNeeding(['ssh-keygen'], 'keys made by ssh-keygen', () => {
  async function keygen(...args) {
    const path = join(scratchFolder(), 'id');
    await succeed('ssh-keygen', ['-q', '-C', 'a comment', '-a', '1', '-f', path, ...args]);
    return path;
  }

  it.each(['ed25519', 'ecdsa', 'rsa'])('reads both halves of an %s key, however saved', async (type) => {
    const path = await keygen('-t', type, '-N', '');
    const line = readFileSync(`${path}.pub`, 'utf8');
    const publicKey = parseSshKey(line);
    expect(`${formatSshKey(publicKey)} a comment\n`).toBe(line);
    expect((await succeed('ssh-keygen', ['-lf', path])).stdout).toContain(sshFingerprint(publicKey));
    expect((await succeed('ssh-keygen', ['-E', 'md5', '-lf', path])).stdout).toContain(
      sshFingerprint(publicKey, 'md5'),
    );
    const putty = (await succeed('ssh-keygen', ['-ef', path])).stdout;
    expect(samePublicKey(await readPublicKey(save(putty)), publicKey)).toBe(true);
    for (const mangle of Object.values(asSaved)) {
      const wrapped = line.replace(/(AAAA.{40})/, '$1\n');
      expect(samePublicKey(await readPublicKey(save(mangle(wrapped))), publicKey)).toBe(true);
      const privateKey = await readPrivateKey(save(mangle(readFileSync(path, 'utf8'))));
      expect(verify(null, Buffer.of(1), publicKey, sign(null, Buffer.of(1), privateKey))).toBe(true);
    }
    await expect(readPrivateKey(`${path}.pub`)).rejects.toThrow('holds no private key');
  });

  it.each(['RFC4716', 'PEM', 'PKCS8'])('asks for the passphrase of a key in %s form', async (format) => {
    const path = await keygen('-t', 'ecdsa', '-m', format, '-N', 'open sesame');
    const key = await readPrivateKey(path, async () => 'open sesame');
    expect(samePublicKey(createPublicKey(key), await readPublicKey(`${path}.pub`))).toBe(true);
    await expect(readPrivateKey(path, async () => 'wrong')).rejects.toMatchObject({
      code: 'WrongPassphrase',
    });
    await expect(readPrivateKey(path)).rejects.toMatchObject({ code: 'PassphraseNeeded' });
  });
});

it.each(['nistp256', 'nistp384', 'nistp521'])(
  'agrees on a secret, and refuses a point off %s',
  async (curve) => {
    const [ours, theirs] = [EcPrivateKey.generate(curve), EcPrivateKey.generate(curve)];
    const reloaded = EcPrivateKey.fromKeyObject(theirs.toKeyObject());
    const expanded = ecPublicKey(curve, compressedPoint(ours.publicKey));
    expect(await ours.agree(theirs.publicKey)).toEqual(await reloaded.agree(expanded));
    const offCurve = Buffer.from(ours.publicKey.point);
    offCurve[offCurve.length - 1] ^= 1;
    const [zeros, ones] = [0, 0xff].map((byte) => Buffer.from(offCurve).fill(byte, 1));
    for (const point of [offCurve, zeros, ones, Buffer.of(0), Buffer.alloc(0)]) {
      expect(() => ecPublicKey(curve, point)).toThrow('not a point');
      expect(() => pointToKeyObject(curve, point)).toThrow('not a point');
    }
    for (const point of [ours.publicKey.point, compressedPoint(ours.publicKey)])
      expect(pointToKeyObject(curve, point).equals(ecToKeyObject(ours.publicKey))).toBe(true);
  },
);

it('builds a certificate that OpenSSL verifies, and reads it back however saved', async () => {
  const key = EcPrivateKey.generate('nistp256');
  const der = await buildCertificate({
    subject: [{ CN: ['#1, O=x'] }],
    publicKey: ecToKeyObject(key.publicKey),
    notBefore: new Date(0),
    notAfter: new Date('9999-12-31T23:59:59Z'),
    sign: (data) => sign('sha256', data, key.toKeyObject()),
  });
  const certificate = new X509Certificate(der);
  expect(certificate.verify(certificate.publicKey)).toBe(true);
  expect(certificate.toLegacyObject().subject).toEqual({ CN: '#1, O=x' });
  const pem = formatPem('CERTIFICATE', der);
  for (const contents of [der, ...Object.values(asSaved).map((mangle) => mangle(`Our CA\n${pem}`))]) {
    expect((await readCertificates(save(contents))).map(({ raw }) => raw)).toEqual([der]);
  }
  await expect(readCertificates(save(pem.slice(0, 200)))).rejects.toThrow('has no END line');
  await expect(readCertificates(save('hello'))).rejects.toThrow('holds no certificate');
});
