import { sign, X509Certificate } from 'node:crypto';
import { ApiError } from '../../client/errors.js';
import { EcPrivateKey } from '../../common/crypto/ec.js';
import { KbmError } from '../../common/errors.js';
import { renewalText } from '../../protocol/node-certificate.js';
import type { CertificateRequest, NodeCertificate } from '../../protocol/schemas/node-certificates.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeCard } from '../card/node-card.js';
import type { NodeContext } from '../context.js';
import { findRegisteredCard, notRegistered } from '../enrolment/registration.js';
import { inspectAll } from '../rotation/sync.js';
import { formatCsr } from './csr.js';
import { type Outputs, readCredential, requireFolders, writeCredential } from './files.js';
import type { Credential } from './pkcs12.js';

/** The fingerprint in the hint is of a key that the card here has proved, so it is the one to vouch for. */
function explainRefusal(error: unknown, card: NodeCard, cnUuid: string): unknown {
  if (!(error instanceof ApiError)) return error;
  const vouch = `kbmctl pivtoken vouch ${card.guid} --cn-uuid ${cnUuid} --key ${card.signer.keyId}`;
  const explained = (code: string, hint: string) => new KbmError(code, error.message, { hint, cause: error });
  if (error.reason === 'NotVouched') return explained(error.reason, `An admin can run '${vouch}'.`);
  if (error.reason === 'OtherNode')
    return explained(error.reason, "After a chassis swap, run 'kbmadm move'.");
  return error;
}

export async function nodeCard(context: NodeContext, volumes: Volume[]): Promise<NodeCard> {
  const found = await findRegisteredCard(context, (await inspectAll(volumes)).inspected);
  if (!found) throw notRegistered();
  return found.card;
}

/** Has the node's card sign the request. That takes no PIN. */
export async function requestCertificate(
  context: NodeContext,
  volumes: Volume[],
  request: Omit<CertificateRequest, 'cn_uuid'>,
): Promise<NodeCertificate> {
  const cn_uuid = await context.nodeUuid();
  const card = await nodeCard(context, volumes);
  const options = { signer: card.signer, signal: context.signal };
  try {
    return await (await context.api()).certificates.issue(card.guid, { ...request, cn_uuid }, options);
  } catch (error) {
    throw explainRefusal(error, card, cn_uuid);
  }
}

function credentialOf(issued: NodeCertificate, key: Credential['key']): Credential {
  try {
    const certificate = new X509Certificate(issued.certificate);
    const chain = issued.chain.map((pem) => new X509Certificate(pem));
    if (certificate.checkPrivateKey(key)) return { key, certificate, chain };
  } catch {
    // As useless as a certificate for another key.
  }
  throw new KbmError('BadReply', 'the server did not send a certificate for the key that was asked for');
}

/** Makes a new key, has it certified, and replaces the files. Until then they stay as they were. */
export async function obtainCertificate(
  context: NodeContext,
  volumes: Volume[],
  outputs: Outputs,
  currentPem = outputs.pem,
): Promise<NodeCertificate> {
  await requireFolders(outputs);
  const key = EcPrivateKey.generate('nistp256', context.random).toKeyObject();
  const csr = formatCsr(key, await context.nodeUuid());
  const issued = await requestCertificate(context, volumes, {
    csr,
    renews: await renewalProof(currentPem, csr),
  });
  await writeCredential(outputs, credentialOf(issued, key), context.random);
  return issued;
}

/** Shows that the node still has the key of the certificate in the file, if there is one. */
export async function renewalProof(
  pem: string | undefined,
  csr: string,
): Promise<CertificateRequest['renews']> {
  const current = pem === undefined ? undefined : await readCredential(pem);
  if (current?.key.asymmetricKeyType !== 'ec') return undefined;
  const signature = sign('sha256', renewalText(csr), current.key).toString('base64');
  return { serial: current.certificate.serialNumber, signature };
}
