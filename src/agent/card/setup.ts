// The writes that turn a factory card into a finished one. Each step can be repeated after a power cut.
import type { KeyObject } from 'node:crypto';
import { ecToKeyObject } from '../../common/crypto/ec.js';
import { hasCode, KbmError } from '../../common/errors.js';
import type { PivCard } from '../../piv/card.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN, FACTORY_PUK } from '../../piv/defaults.js';
import { atLeast } from '../../piv/firmware.js';
import {
  certificateObject,
  encodeAdminData,
  encodeCcc,
  encodeCertificateObject,
  encodeChuid,
  encodePrintedInformation,
  OBJECTS,
} from '../../piv/objects.js';
import { SLOTS } from '../../piv/slots.js';
import type { CardContext } from '../context.js';
import { type Found, visit } from './access.js';
import { certifiedKey, readCertificate } from './contents.js';
import { presentPin } from './pin.js';
import {
  canBeSetUp,
  FACTORY_TRIES,
  OUR_EXPIRY,
  PIN_TRIES,
  RESET_HINT,
  type Survey,
  surveyCard,
} from './survey.js';

const MANAGEMENT_KEY_BYTES = 24;

export interface PreparedCard {
  guid: string;
  keys: Record<'9e' | '9a' | '9d', KeyObject>;
}

async function authenticateAsFactory(card: PivCard, { random }: Pick<CardContext, 'random'>): Promise<void> {
  if (!(await card.authenticate(FACTORY_MANAGEMENT_KEY, random))) {
    throw new KbmError('ForeignCard', "the card's management key changed during set-up", {
      hint: RESET_HINT,
    });
  }
}

/** Before 5.3 nothing says whether the PIN is still the factory's. One try finds out, and a rerun spends no other. */
export async function requireFactoryPin(card: PivCard): Promise<void> {
  const refusal = (reason: string) =>
    new KbmError('ForeignCard', `the card is not as the factory left it: ${reason}`, { hint: RESET_HINT });
  const metadata = await card.pinMetadata('pin');
  const tries = await card.pinTries();
  if (metadata && !metadata.isDefault) throw refusal('its PIN has been changed');
  if (tries === 0) throw refusal('its PIN is blocked');
  if (tries === 1) throw refusal('it has one PIN try left, which kbm never spends');
  if (!metadata && tries !== 'verified' && tries !== FACTORY_TRIES && tries !== PIN_TRIES) {
    throw refusal('somebody has given it a wrong PIN');
  }
  await presentPin(card, FACTORY_PIN, { refusal: () => refusal('its PIN has been changed') });
}

async function writeIdentity(
  card: PivCard,
  owner: string,
  { random }: Pick<CardContext, 'random'>,
): Promise<string> {
  // This also puts the PIN and PUK back to the factory's, so it has to come before they are set.
  await card.setRetries(PIN_TRIES, FACTORY_TRIES);
  const guid = random(16);
  const holderUuid = Buffer.from(owner.replaceAll('-', ''), 'hex');
  await card.putObject(OBJECTS.ccc, encodeCcc({ cardId: random(14) }));
  await card.putObject(OBJECTS.chuid, encodeChuid({ guid, expiry: OUR_EXPIRY, holderUuid }));
  return guid.toString('hex').toUpperCase();
}

/** The certificate is written last and never replaced, so a slot that has one has the key that it names. */
async function ensureKey(
  card: PivCard,
  slot: number,
  guid: string,
  context: Pick<CardContext, 'random'>,
): Promise<KeyObject> {
  const existing = certifiedKey(await readCertificate(card, slot));
  if (existing) return existing;
  const { buildCertificate } = await import('../../common/crypto/certificate-builder.js');
  await authenticateAsFactory(card, context);
  // The slots' own policies are the ones we want, and a YubiKey 4 FIPS refuses to be asked for "no PIN".
  const publicKey = ecToKeyObject(await card.generateKey(slot, 'nistp256'));
  const needsPin = slot !== SLOTS.cardAuthentication;
  if (needsPin && (await card.pinTries()) !== 'verified') await requireFactoryPin(card);
  const certificate = await buildCertificate({
    subject: [{ OU: [`kbm ${slot.toString(16)}`] }, { CN: [guid] }],
    publicKey,
    // The certificate only carries the key, and a node's clock may be anywhere.
    notBefore: new Date(0),
    notAfter: new Date('9999-12-31T23:59:59Z'),
    sign: (data) => card.sign(slot, publicKey, data),
    random: context.random,
  });
  await card.putObject(certificateObject(slot), encodeCertificateObject(certificate));
  return publicKey;
}

/** Gives the chosen card its retry counts, GUID and keys, and passes it to `next`. Its secrets stay the factory's. */
export async function prepareCard<T>(
  context: Pick<CardContext, 'random'>,
  chosen: Found<Survey>,
  owner: string,
  next: (card: PivCard, prepared: PreparedCard) => Promise<T>,
): Promise<T> {
  const done = await visit(chosen.reader, async (card) => {
    // The reader was let go since the survey, and may hold another card by now.
    const survey = await surveyCard(card, context);
    if (survey.serial !== chosen.value.serial || !canBeSetUp(survey, owner)) return undefined;
    let guid = survey.condition.state === 'unfinished' ? survey.condition.guid : undefined;
    if (guid === undefined) {
      await requireFactoryPin(card);
      await authenticateAsFactory(card, context);
      guid = await writeIdentity(card, owner, context);
    }
    const keys = {
      '9e': await ensureKey(card, SLOTS.cardAuthentication, guid, context),
      '9a': await ensureKey(card, SLOTS.authentication, guid, context),
      '9d': await ensureKey(card, SLOTS.keyManagement, guid, context),
    };
    return { value: await next(card, { guid, keys }) };
  });
  if (!done)
    throw new KbmError('CardRemoved', 'the card was changed during set-up', {
      hint: 'Run the command again.',
    });
  return done.value;
}

/** By the PUK, which needs no knowledge of the old PIN: after a cut there is nothing to guess. */
async function setPin(card: PivCard, pin: string): Promise<void> {
  try {
    await card.resetRetryCounter(FACTORY_PUK, pin);
  } catch (error) {
    // The PUK is blocked only after the PIN is set.
    if (!hasCode(error, 'PukBlocked')) throw error;
  }
}

/** Replaces the three factory secrets. `pin` must be durable elsewhere already; `verifyPin` presents it. */
export async function finishCard(
  context: Pick<CardContext, 'random'>,
  card: PivCard,
  pin: string,
  verifyPin: () => Promise<void>,
): Promise<void> {
  await setPin(card, pin);
  await verifyPin();
  await card.blockPuk();
  await authenticateAsFactory(card, context);
  const firmware = await card.version();
  const key = context.random(MANAGEMENT_KEY_BYTES);
  // Stored before it is set, so that no cut leaves a key that nobody knows.
  await card.putObject(OBJECTS.printedInformation, encodePrintedInformation({ managementKey: key }));
  await card.putObject(OBJECTS.adminData, encodeAdminData({ pukBlocked: true, managementKeyStored: true }));
  await card.setManagementKey({ algorithm: atLeast(firmware, 5, 4) ? 'aes192' : '3des', key });
}
