// Applied when a card is first registered. A later change of policy leaves registered cards alone.
import { type KeyObject, X509Certificate } from 'node:crypto';
import { readCertificates } from '../../../common/crypto/certificate-files.js';
import { explain, KbmError } from '../../../common/errors.js';
import { parsePem } from '../../../common/crypto/pem.js';
import { samePublicKey } from '../../../common/crypto/ssh-key.js';
import { type VerifiedAttestation, verifyAttestation } from '../../../protocol/attestation.js';
import type { NewCard } from '../../../protocol/schemas/cards.js';
import type { Settings } from '../../settings.js';
import { findAttestedCard } from '../../store/cards.js';
import type { CardRow } from '../../store/tables.js';
import { type CardKeys, REQUIRED_SLOTS } from './card-keys.js';
import type { Change } from '../ledger/change.js';
import { invalid } from '../errors.js';
import { checkSerial } from './serials.js';
import type { Uses } from '../uses.js';

const MAX_PLACEHOLDER = 256;

export async function readAttestationCas(settings: Settings): Promise<X509Certificate[]> {
  if (settings.requireTokenPreload && !settings.requireAttestation) {
    throw new KbmError('BadSetting', 'KBMAPI_REQUIRE_TOKEN_PRELOAD needs KBMAPI_REQUIRE_ATTESTATION', {
      hint: 'Set both: only attestation shows that a serial number is true.',
    });
  }
  if (settings.requireAttestation && settings.attestationCa.length === 0) {
    throw new KbmError('BadSetting', 'KBMAPI_REQUIRE_ATTESTATION needs KBMAPI_ATTESTATION_CA', {
      hint: "Set it to a file with the certificates of your cards' maker.",
    });
  }
  return (await Promise.all(settings.attestationCa.map(readCertificates))).flat();
}

function parseCertificate(text: string): X509Certificate | undefined {
  try {
    return new X509Certificate(parsePem(text)[0]?.der ?? '');
  } catch {
    return undefined;
  }
}

/** As JSON. Of what is no certificate, only a short placeholder is kept. */
export function attestationToKeep({ attestation }: NewCard): string | null {
  if (!attestation) return null;
  const isKept = ([, text]: [string, string]) => text.length <= MAX_PLACEHOLDER || parseCertificate(text);
  return JSON.stringify(Object.fromEntries(Object.entries(attestation).filter(isKept)));
}

function certifies(certificate: X509Certificate, key: KeyObject | undefined): boolean {
  try {
    return key !== undefined && samePublicKey(certificate.publicKey, key);
  } catch {
    // A kind of key that no card has.
    return false;
  }
}

/** By slot. What is no certificate at all is refused only by a server that would have used it. */
function agreeingCertificates({ attestationCas }: Uses<'attestationCas'>, input: NewCard, keys: CardKeys) {
  const certificates = new Map<string, Buffer>();
  for (const [slot, text] of Object.entries(input.attestation ?? {})) {
    const certificate = parseCertificate(text);
    if (!certificate && attestationCas.length > 0)
      throw invalid(`attestation.${slot} is not a PEM certificate`);
    if (!certificate) continue;
    if (slot !== 'f9' && !certifies(certificate, keys.bySlot.get(slot)))
      throw invalid(`attestation.${slot} does not certify the key in pubkeys.${slot}`);
    certificates.set(slot, certificate.raw);
  }
  return certificates;
}

/** What a trusted CA vouches for, or why there is nothing. */
function verifyAll(
  { attestationCas }: Uses<'attestationCas'>,
  certificates: Map<string, Buffer>,
  now: number,
): VerifiedAttestation | string {
  const f9 = certificates.get('f9');
  const missing = [...REQUIRED_SLOTS, 'f9'].filter((slot) => !certificates.has(slot));
  if (!f9 || missing.length > 0) return `attestation lacks the certificate of slot ${missing.join(', ')}`;
  let last: VerifiedAttestation | string = '';
  for (const [slot, der] of certificates) {
    if (slot === 'f9') continue;
    let verified: VerifiedAttestation;
    try {
      verified = verifyAttestation({ slot: der, f9 }, attestationCas, now);
    } catch (error) {
      if (!(error instanceof KbmError)) throw error;
      return `attestation.${slot}: ${explain(error)}`;
    }
    if (verified.slot !== slot) throw invalid(`attestation.${slot} attests a key in slot ${verified.slot}`);
    if (typeof last !== 'string' && last.serial !== verified.serial)
      throw invalid('the attestation certificates come from different cards');
    last = verified;
  }
  return last;
}

type Vouched = Pick<CardRow, 'attested_by' | 'serial' | 'serial_attested'> & { doubt?: string | undefined };

export async function checkAttestation(
  services: Uses<'attestationCas' | 'settings'>,
  { db, now }: Change,
  input: NewCard,
  keys: CardKeys,
): Promise<Vouched> {
  const certificates = agreeingCertificates(services, input, keys);
  // A serial that is only claimed need not be unique, or a stranger could claim that of a card not yet registered.
  const claimed = { attested_by: null, serial: input.serial ?? null, serial_attested: 0 };
  if (services.attestationCas.length === 0) return claimed;
  const verified = verifyAll(services, certificates, now);
  if (typeof verified === 'string') {
    if (services.settings.requireAttestation) throw invalid(`this server requires attestation: ${verified}`);
    return { ...claimed, doubt: verified };
  }
  const attested_by = verified.caNames[0] ?? '';
  const serial = verified.serial === null ? undefined : String(verified.serial);
  if (serial && input.serial !== undefined && input.serial.replace(/^0+(?=\d)/, '') !== serial)
    throw invalid(`serial differs from the one in the attestation, which is ${serial}`);
  await checkSerial(services, db, verified);
  if (!serial) return { ...claimed, attested_by };
  const twin = await findAttestedCard(db, attested_by, serial);
  if (twin) {
    throw invalid(
      `the card with serial ${serial} is registered as ${twin.guid}. If it has been reset since, an operator can remove that entry with "kbmctl pivtoken remove"`,
    );
  }
  return { attested_by, serial, serial_attested: 1 };
}
