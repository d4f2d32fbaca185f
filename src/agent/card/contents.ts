import { type KeyObject, verify, X509Certificate } from 'node:crypto';
import { hasCode, KbmError } from '../../common/errors.js';
import type { PivCard } from '../../piv/card.js';
import { certificateObject, OBJECTS, parseCertificateObject, parseChuid } from '../../piv/objects.js';
import { SLOTS } from '../../piv/slots.js';
import { normalizeUuid } from '../../protocol/identifiers.js';
import { schemeOf } from '../../protocol/signature.js';

/** A card's CHUID, with its identifiers as text. */
export interface CardIds {
  guid: string;
  expiry: string;
  owner: string | undefined;
}

/** Undefined if the card has none, or one that cannot be read. */
export async function readChuid(card: PivCard): Promise<CardIds | undefined> {
  const contents = await card.getObject(OBJECTS.chuid);
  try {
    if (!contents) return undefined;
    const { guid, expiry, holderUuid } = parseChuid(contents);
    return {
      guid: guid.toString('hex').toUpperCase(),
      expiry,
      owner: holderUuid && normalizeUuid(holderUuid.toString('hex')),
    };
  } catch (error) {
    if (error instanceof KbmError) return undefined;
    throw error;
  }
}

export async function readCertificate(card: PivCard, slot: number): Promise<Buffer | undefined> {
  const contents = await card.getObject(certificateObject(slot));
  return contents?.length ? parseCertificateObject(contents) : undefined;
}

export function certifiedKey(certificate: Buffer | undefined): KeyObject | undefined {
  try {
    return certificate && new X509Certificate(certificate).publicKey;
  } catch {
    return undefined;
  }
}

/** What the card says is in a slot, which proves nothing. A certificate may be stale, so it is asked last. */
export async function readPublicKey(card: PivCard, slot: number): Promise<KeyObject | undefined> {
  return (
    (await card.keyMetadata(slot))?.publicKey ??
    certifiedKey((await card.attest(slot)) ?? (await readCertificate(card, slot)))
  );
}

/** The card's signature over `data` with slot 9e, if that slot holds `authKey`. */
export async function proveKey(card: PivCard, authKey: KeyObject, data: Buffer): Promise<Buffer | undefined> {
  try {
    const signature = await card.sign(SLOTS.cardAuthentication, authKey, data);
    return verify(schemeOf(authKey)?.hash, data, authKey, signature) ? signature : undefined;
  } catch (error) {
    if (hasCode(error, 'CardRefused')) return undefined;
    throw error;
  }
}
