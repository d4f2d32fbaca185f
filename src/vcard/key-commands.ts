import {
  KEY_ALGORITHMS,
  type KeyAlgorithm,
  nameOf,
  PIN_POLICIES,
  type PinPolicy,
  TOUCH_POLICIES,
} from '../piv/algorithms.js';
import { atLeast } from '../piv/firmware.js';
import { AUTH, GENERATE, REFERENCES } from '../piv/instructions.js';
import { isKeySlot, OBJECTS } from '../piv/objects.js';
import { formatSlot, SLOTS } from '../piv/slots.js';
import { SW } from '../piv/status.js';
import { type Fields, parseTlv, tlv, unwrap } from '../piv/tlv.js';
import { type Chip, demand, demandManagement, demandTouch, type Handler, NO_DATA, Refusal } from './chip.js';
import { isFipsApproved } from './info-commands.js';
import { authenticateManagement } from './management-commands.js';
import { supportsKey } from './model.js';
import { KEY_KINDS, publicFields } from './slot-key.js';
import type { StoredKey } from './state.js';

const DELETE = 0xff;

const fieldsInside = (data: Buffer, tag: number) =>
  parseTlv(unwrap(data, [tag], 'the command'), 'the command');

function defaultPinPolicy({ model }: Chip, slot: number): PinPolicy {
  if (slot === SLOTS.signature) return 'always';
  return slot === SLOTS.cardAuthentication && !model.fips ? 'never' : 'once';
}

function policiesFor(chip: Chip, slot: number, fields: Fields): Pick<StoredKey, 'pinPolicy' | 'touchPolicy'> {
  const [pin, touch] = [fields.get(GENERATE.pinPolicy)?.[0], fields.get(GENERATE.touchPolicy)?.[0]];
  const pinPolicy = pin ? nameOf(PIN_POLICIES, pin) : defaultPinPolicy(chip, slot);
  const touchPolicy = touch ? nameOf(TOUCH_POLICIES, touch) : 'never';
  demand(pinPolicy && !(pinPolicy === 'never' && chip.model.fips), SW.badData);
  demand(touchPolicy && (touchPolicy !== 'cached' || atLeast(chip.model.firmware, 4, 3)), SW.badData);
  return { pinPolicy, touchPolicy };
}

/** The checks that GENERATE and IMPORT share. */
function admitKey(chip: Chip, slot: number, code: number | undefined): KeyAlgorithm {
  demandManagement(chip);
  demand(isKeySlot(slot), SW.badParameters);
  demand(!chip.model.fips || isFipsApproved(chip), chip.quirks.unapprovedFipsStatus);
  const algorithm = nameOf(KEY_ALGORITHMS, code);
  demand(algorithm && supportsKey(chip.model, algorithm), SW.badData);
  return algorithm;
}

export const generateKey: Handler = (chip, { p2: slot, data }) => {
  const fields = fieldsInside(data, GENERATE.request);
  const algorithm = admitKey(chip, slot, fields.get(GENERATE.algorithm)?.[0]);
  const policies = policiesFor(chip, slot, fields);
  const secret = KEY_KINDS[algorithm].generate(chip.random).toString('hex');
  chip.state.keys[formatSlot(slot)] = { algorithm, secret, ...policies, origin: 'generated' };
  return tlv(GENERATE.reply, publicFields({ algorithm, secret }));
};

export const importKey: Handler = (chip, { p1, p2: slot, data }) => {
  const algorithm = admitKey(chip, slot, p1);
  const fields = parseTlv(data, 'the command');
  const policies = policiesFor(chip, slot, fields);
  const secret = KEY_KINDS[algorithm].imported(fields);
  demand(secret?.length === KEY_KINDS[algorithm].secretSize, SW.badData);
  const key: StoredKey = { algorithm, secret: secret.toString('hex'), ...policies, origin: 'imported' };
  chip.state.keys[formatSlot(slot)] = key;
  return NO_DATA;
};

export const moveKey: Handler = (chip, { p1: to, p2: from }) => {
  demandManagement(chip);
  demand(to === DELETE || (isKeySlot(to) && ![to, from].includes(SLOTS.attestation)), SW.badParameters);
  const { [formatSlot(from)]: key, ...others } = chip.state.keys;
  demand(key, SW.noSuchKey);
  chip.state.keys = to === DELETE ? others : { ...others, [formatSlot(to)]: key };
  return NO_DATA;
};

function demandPin({ session }: Chip, policy: PinPolicy): void {
  const satisfied = { never: true, once: session.pinVerified, always: session.pinFresh }[policy];
  session.pinFresh = false;
  demand(satisfied, SW.notAuthenticated);
}

function operate({ quirks, random }: Chip, key: StoredKey, fields: Fields): Buffer | undefined {
  const [kind, secret] = [KEY_KINDS[key.algorithm], Buffer.from(key.secret, 'hex')];
  const [peer, input] = [fields.get(AUTH.peer), fields.get(AUTH.challenge)];
  try {
    return peer ? kind.agree?.(secret, peer) : input && kind.sign?.(secret, input, random);
  } catch {
    throw new Refusal(peer ? quirks.badPointStatus : SW.badData);
  }
}

export const generalAuthenticate: Handler = (chip, { p1: algorithm, p2: slot, data }) => {
  const fields = fieldsInside(data, AUTH.template);
  if (slot === REFERENCES.managementKey) return authenticateManagement(chip, algorithm, fields);
  demand(isKeySlot(slot) && slot !== SLOTS.attestation, SW.badParameters);
  const key = chip.state.keys[formatSlot(slot)];
  demand(key, chip.quirks.emptySlotStatus);
  demand(KEY_ALGORITHMS[key.algorithm] === algorithm, chip.quirks.wrongAlgorithmStatus);
  demandPin(chip, key.pinPolicy);
  demandTouch(chip, key.touchPolicy);
  const result = fields.has(AUTH.response) && operate(chip, key, fields);
  demand(result, SW.badData);
  return tlv(AUTH.template, tlv(AUTH.response, result));
};

export const attest: Handler = async (chip, { p1: slot }) => {
  const { keys, objects } = chip.state;
  const [key, issuerKey] = [keys[formatSlot(slot)], keys[formatSlot(SLOTS.attestation)]];
  const issuerObject = objects[OBJECTS.attestationCertificate.toString(16)];
  demand(key?.origin === 'generated' && slot !== SLOTS.attestation && issuerKey && issuerObject, SW.badData);
  const { attestSlot } = await import('./attestation.js');
  return attestSlot(chip, slot, key, { key: issuerKey, object: Buffer.from(issuerObject, 'hex') });
};
