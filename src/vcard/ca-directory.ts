// Loads x509, which is slow: import it with import().
import { createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { EcPrivateKey } from '../common/crypto/ec.js';
import { hasCode, KbmError } from '../common/errors.js';
import { fileError, readIfPresent, readInput, writeDurably } from '../common/files.js';
import { formatPem, parsePem } from '../common/crypto/pem.js';
import { createTestCa, type TestCa } from './attestation.js';

/** Holds the certificate too, so that one write makes a whole CA. */
const KEY_FILE = 'test-ca.key';
const CERTIFICATE_FILE = 'ca.pem';

/** Of several programs that start at once, the first to write wins and the others read its file. */
async function writeFirst(path: string, text: string, mode: number): Promise<Buffer> {
  try {
    await writeDurably(path, text, { exclusive: true, mode });
  } catch (error) {
    if (!hasCode(error, 'FileExists')) throw error;
  }
  return readInput(path);
}

function formatCa({ certificate, scalar }: TestCa): string {
  const key = new EcPrivateKey('nistp256', scalar).toKeyObject().export({ type: 'pkcs8', format: 'der' });
  return formatPem('PRIVATE KEY', key) + formatPem('CERTIFICATE', certificate);
}

function parseCa(pem: Buffer, path: string): TestCa {
  try {
    const blocks = parsePem(pem);
    const block = (name: string) => blocks.find(({ label }) => label === name)?.der ?? Buffer.alloc(0);
    const key = createPrivateKey({ key: block('PRIVATE KEY'), format: 'der', type: 'pkcs8' });
    const { crv, d = '' } = key.export({ format: 'jwk' });
    if (crv !== 'P-256' || !new X509Certificate(block('CERTIFICATE')).checkPrivateKey(key)) {
      throw new Error('the certificate and the key are not a P-256 pair');
    }
    return { certificate: block('CERTIFICATE'), scalar: Buffer.from(d, 'base64url') };
  } catch (cause) {
    const hint = 'Name a new directory to make a new test CA.';
    throw new KbmError('BadTestCa', `${path} does not hold a test CA`, { hint, cause });
  }
}

/** The test CA kept in `directory`, made on first use. Its certificate is in `ca.pem` there. */
export async function openCaDirectory(directory: string): Promise<TestCa> {
  await mkdir(directory, { recursive: true }).catch((cause: unknown) => {
    throw fileError('create', directory, cause);
  });
  const [keyPath, certificatePath] = [join(directory, KEY_FILE), join(directory, CERTIFICATE_FILE)];
  // `kbmapi init` also writes a ca.pem, which must not be replaced or taken for ours.
  const foreign = new KbmError('BadTestCa', `${certificatePath} belongs to another CA`, {
    hint: 'Give the test CA a directory of its own.',
  });
  const existing = await readIfPresent(certificatePath);
  const stored = await readIfPresent(keyPath);
  if (existing && !stored) throw foreign;
  const pem = stored ?? (await writeFirst(keyPath, formatCa(await createTestCa(randomBytes)), 0o600));
  const ca = parseCa(pem, keyPath);
  const published =
    existing ?? (await writeFirst(certificatePath, formatPem('CERTIFICATE', ca.certificate), 0o644));
  if (!parsePem(published).some(({ der }) => der.equals(ca.certificate))) throw foreign;
  return ca;
}
