import { verify, X509Certificate } from 'node:crypto';
import { formatSshKey, parseSshKey, sshFingerprint } from '../../../common/crypto/ssh-key.js';
import { nodeName, renewalText } from '../../../protocol/node-certificate.js';
import type { CertificateRequest, NodeCertificate } from '../../../protocol/schemas/node-certificates.js';
import { readHead } from '../../store/audit.js';
import { isAhead, TOLERANCE_MS } from '../../store/clocks.js';
import {
  deleteCertificatesExpiredBy,
  findCertificate,
  findNodeCa,
  insertCertificate,
  issueTimesBetween,
  updateVouch,
} from '../../store/node-certificates.js';
import type { Db, NodeCaRow, VouchRow } from '../../store/tables.js';
import { type Caller, SERVER } from '../callers/caller.js';
import { invalid, Refusal } from '../errors.js';
import { policyOf } from '../release/gate.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';
import { certify, ensureNodeCa } from './node-ca.js';
import { provenKey } from './csr.js';
import { requireVouched } from './vouches.js';

const HOUR_MS = 3_600_000;
const MAX_PER_HOUR = 30;
const APPROVAL_MINUTES = 15;

/** The database as it stands at one time, under the write lock or not. */
interface Moment {
  db: Db;
  now: number;
}

function requireEnabled({ settings }: Uses<'settings'>, status: number, code: string): void {
  if (settings.nodeCertificates) return;
  const message = 'node certificates are off: the server\'s "nodeCertificates" setting turns them on';
  throw new Refusal(status, code, message, { reason: 'CertificatesOff' });
}

async function nodeCa({ store, ledger, random }: Uses<'ledger' | 'random' | 'store'>): Promise<NodeCaRow> {
  return (await findNodeCa(store.reader)) ?? ledger.change(SERVER, (change) => ensureNodeCa(change, random));
}

/** In PEM. */
export async function publishedNodeCa(
  services: Uses<'ledger' | 'random' | 'settings' | 'store'>,
): Promise<string> {
  requireEnabled(services, 404, 'ResourceNotFound');
  return (await nodeCa(services)).certificate;
}

async function holdsCurrentKey({ db, now }: Moment, guid: string, { csr, renews }: CertificateRequest) {
  const current = renews && (await findCertificate(db, guid, renews.serial));
  if (!current || current.renewable === 0 || current.expires <= now || isAhead(current.issued, now))
    return false;
  const key = parseSshKey(current.public_key);
  const hash = key.asymmetricKeyType === 'ed25519' ? null : 'sha256';
  return verify(hash, renewalText(csr), key, Buffer.from(renews.signature, 'base64'));
}

/**
 * A card signs without its PIN, so a thief could get certificates for a node that is never let boot.
 * A node that has stayed up since an operator let it in can show the key of its last certificate.
 */
async function requireApproval(at: Moment, vouch: VouchRow, request: CertificateRequest): Promise<void> {
  if (at.now - vouch.approved <= APPROVAL_MINUTES * 60_000 && !isAhead(vouch.approved, at.now)) return;
  if (await holdsCurrentKey(at, vouch.card, request)) return;
  const message = `card ${vouch.card} has the policy "approval": without the key of a current certificate that was issued under it, it gets one only within ${APPROVAL_MINUTES} minutes of a vouch or an approved unlock`;
  throw new Refusal(403, 'NotAuthorized', message, { reason: 'NotVouched' });
}

async function limitRate({ db, now }: Moment, guid: string): Promise<void> {
  const oldest = (await issueTimesBetween(db, guid, now - HOUR_MS, now + TOLERANCE_MS)).at(-MAX_PER_HOUR);
  if (oldest === undefined) return;
  const message = `card ${guid} has had ${MAX_PER_HOUR} certificates in an hour, and can have the next at ${isoTime(oldest + HOUR_MS)}`;
  throw new Refusal(429, 'RequestThrottled', message, { reason: 'TooManyCertificates' });
}

/** Throws unless the card may have a certificate. */
async function entitlement(
  { settings }: Uses<'settings'>,
  at: Moment,
  guid: string,
  request: CertificateRequest,
): Promise<{ vouch: VouchRow; isApproved: boolean }> {
  const { card, vouch } = await requireVouched(at.db, guid);
  if ((request.cn_uuid ?? card.cn_uuid) !== card.cn_uuid)
    throw invalid(`card ${guid} is registered to the node ${card.cn_uuid}, and not to this one`, 'OtherNode');
  const isApproved = policyOf(settings, card) === 'approval';
  if (isApproved) await requireApproval(at, vouch, request);
  await limitRate(at, guid);
  return { vouch, isApproved };
}

/**
 * The certificate is made before the write lock is taken, so that no PIN waits for it. It is handed out only if the
 * card is still entitled to that name under the lock, and only once the audit record is durable.
 */
export async function issueCertificate(
  services: Uses<'clock' | 'ledger' | 'masterKeys' | 'random' | 'settings' | 'store' | 'timekeeper'>,
  caller: Caller,
  guid: string,
  request: CertificateRequest,
): Promise<NodeCertificate> {
  const { store, masterKeys, ledger, settings, clock, random } = services;
  requireEnabled(services, 403, 'NotAuthorized');
  const now = clock.now();
  // First, so that no stranger reaches the ASN.1 parser.
  const { cn_uuid } = (await entitlement(services, { db: store.reader, now }, guid, request)).vouch;
  const publicKey = await provenKey(request.csr);
  const ca = await nodeCa(services);
  const { vault } = await masterKeys.keysFor(await readHead(store.reader));
  // X.509 has no fractions of a second.
  const expires = Math.floor(now / 1000 + settings.nodeCertificateDuration) * 1000;
  const certificate = await certify(vault, ca, { cnUuid: cn_uuid, publicKey, issued: now, expires }, random);
  const serial = new X509Certificate(certificate).serialNumber;
  const facts = { cn_uuid, serial, expires: isoTime(expires) };
  await ledger.change(caller, async (change) => {
    const { db } = change;
    const { vouch, isApproved } = await entitlement(services, change, guid, { ...request, cn_uuid });
    await deleteCertificatesExpiredBy(db, guid, services.timekeeper.reckon().earliest - HOUR_MS);
    await insertCertificate(db, {
      serial,
      card: guid,
      public_key: formatSshKey(publicKey),
      issued: now,
      expires,
      // Under `auto` a thief gets one too, and must not keep it up once the card needs approval.
      renewable: isApproved ? 1 : 0,
    });
    await updateVouch(db, guid, { certified_until: Math.max(expires, vouch.certified_until ?? 0) });
    change.record('certificate.issue', guid, { ...facts, key: sshFingerprint(publicKey) });
  });
  return { ...facts, name: nodeName(cn_uuid), certificate, chain: [ca.certificate] };
}
