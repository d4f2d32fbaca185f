import {
  KEY_ALGORITHMS,
  KEY_ORIGINS,
  MANAGEMENT_ALGORITHMS,
  nameOf,
  PIN_POLICIES,
  TOUCH_POLICIES,
} from '../piv/algorithms.js';
import { atLeast, formatFirmware } from '../piv/firmware.js';
import { DEVICE_INFO, FIPS_PIV, METADATA, OTP_GET_SERIAL, REFERENCES } from '../piv/instructions.js';
import { isKeySlot } from '../piv/objects.js';
import { formatSlot } from '../piv/slots.js';
import { SW } from '../piv/status.js';
import { tlv } from '../piv/tlv.js';
import { type Chip, demand, type Handler } from './chip.js';
import { formFactor } from './model.js';
import { publicFields } from './slot-key.js';
import { factorySecrets } from './state.js';

type Secret = keyof typeof REFERENCES;

const PIN_ALGORITHM = 0xff;
const hex = (text: string) => Buffer.from(text, 'hex');

function isDefault({ state, model }: Chip, secret: Secret): boolean {
  const factory = factorySecrets(model);
  if (secret !== 'managementKey') return state[secret].value === factory[secret].value;
  const { algorithm, key } = state.managementKey;
  return algorithm === factory.managementKey.algorithm && key === factory.managementKey.key;
}

export function isFipsApproved(chip: Chip): boolean {
  return chip.model.fips && !(['pin', 'puk', 'managementKey'] as const).some((name) => isDefault(chip, name));
}

function serialBytes({ state }: Chip): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(state.serial);
  return bytes;
}

export const getVersion = ({ model }: Chip): Buffer => Buffer.from(model.firmware);

export function getSerial(chip: Chip): Buffer {
  demand(!chip.quirks.hiddenSerial, SW.notAllowed);
  return serialBytes(chip);
}

function secretMetadata(chip: Chip, secret: Secret): Buffer[] {
  const unchanged = tlv(METADATA.isDefault, Number(isDefault(chip, secret)));
  if (secret !== 'managementKey') {
    const { triesAllowed, triesLeft } = chip.state[secret];
    return [tlv(METADATA.algorithm, PIN_ALGORITHM), unchanged, tlv(METADATA.tries, triesAllowed, triesLeft)];
  }
  const { algorithm, touchPolicy } = chip.state.managementKey;
  const policy = tlv(METADATA.policy, 0, TOUCH_POLICIES[touchPolicy]);
  return [tlv(METADATA.algorithm, MANAGEMENT_ALGORITHMS[algorithm]), policy, unchanged];
}

export const getMetadata: Handler = (chip, { p2 }) => {
  const secret = nameOf(REFERENCES, p2);
  if (secret) return Buffer.concat(secretMetadata(chip, secret));
  demand(isKeySlot(p2), SW.badParameters);
  const key = chip.state.keys[formatSlot(p2)];
  demand(key, SW.noSuchKey);
  return Buffer.concat([
    tlv(METADATA.algorithm, KEY_ALGORITHMS[key.algorithm]),
    tlv(METADATA.policy, PIN_POLICIES[key.pinPolicy], TOUCH_POLICIES[key.touchPolicy]),
    tlv(METADATA.origin, KEY_ORIGINS[key.origin]),
    tlv(METADATA.publicKey, publicFields(key)),
  ]);
};

/** The firmware, then "programmed once, slot 1 in use". */
export const otpStatus = (chip: Chip): Buffer => Buffer.concat([getVersion(chip), hex('010500')]);

export function otpGreeting(chip: Chip): Buffer {
  // A YubiKey 4 adds its USB mode and timeouts.
  return Buffer.concat([otpStatus(chip), hex(atLeast(chip.model.firmware, 5) ? '' : '060f0000')]);
}

export const otpSerial: Handler = (chip, { p1 }) => {
  demand(p1 === OTP_GET_SERIAL.p1, SW.badParameters);
  return getSerial(chip);
};

export function managementGreeting({ model }: Chip): Buffer {
  return Buffer.from(`Virtual mgr - FW version ${formatFirmware(model.firmware)}`);
}

/** The fields in hex are the applications on USB and NFC and the timeouts, as a key leaves the factory. */
function deviceFields(chip: Chip): Buffer[] {
  const { model, quirks } = chip;
  const serial = quirks.hiddenSerial ? [] : [tlv(DEVICE_INFO.serial, serialBytes(chip))];
  if (!atLeast(model.firmware, 5)) return [hex('0101ff'), ...serial, hex('03013f')];
  const fields = [
    hex('0102033f0302033f'),
    ...serial,
    tlv(DEVICE_INFO.formFactor, formFactor(model)),
    tlv(DEVICE_INFO.firmware, ...model.firmware),
    hex('0602000007010f0801000d02033f0e02033f0a01000f0100'),
  ];
  if (!atLeast(model.firmware, 5, 7)) return fields;
  return [
    ...fields,
    tlv(DEVICE_INFO.fipsCapable, 0, model.fips ? FIPS_PIV : 0),
    tlv(DEVICE_INFO.fipsApproved, 0, isFipsApproved(chip) ? FIPS_PIV : 0),
    tlv(DEVICE_INFO.pinComplexity, Number(quirks.pinComplexity)),
  ];
}

export const getDeviceInfo: Handler = (chip) => {
  const fields = Buffer.concat(deviceFields(chip));
  return Buffer.concat([Buffer.of(fields.length), fields]);
};
