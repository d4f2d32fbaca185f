import { KbmError } from '../common/errors.js';
import type { KeyAlgorithm, ManagementAlgorithm } from '../piv/algorithms.js';
import { atLeast, type Firmware } from '../piv/firmware.js';
import { SW } from '../piv/status.js';

/** The models that the tests cover. Other versions from 4.0 to 5.7 follow the same rules. */
export const PROFILES = ['4.2.8', '4.3.7', '5.2.7', '5.4.3', '5.7.1', '5.7.4', '5.7.4-fips'] as const;
export const DEFAULT_PROFILE = '5.4.3';

export interface Model {
  firmware: Firmware;
  /** The FIPS rules of firmware 5.7. Earlier FIPS models are not imitated. */
  fips: boolean;
}

/** Factory options first. From `blockedQueryStatus` on, no source settles what a real key does. */
export interface Quirks {
  hiddenSerial: boolean;
  pinComplexity: boolean;
  /** Whether somebody touches the key when it asks. */
  touched: boolean;
  /** Some genuine attestation certificates lack basicConstraints. */
  f9BasicConstraints: boolean;
  blockedQueryStatus: number;
  queryShowsVerified: boolean;
  reselectKeepsManagement: boolean;
  /** Whether any command between VERIFY and a key of policy "always" cancels the PIN, or only a key's use. */
  strictPinAlways: boolean;
  emptySlotStatus: number;
  wrongAlgorithmStatus: number;
  badPointStatus: number;
  /** For an absent object that needs the PIN, when the PIN is not verified. */
  absentProtectedStatus: number;
  unapprovedFipsStatus: number;
  refusedPinCostsTry: boolean;
  /** Values that PIN complexity refuses, beyond the known ones. */
  blocklist: string[];
  attestsHiddenSerial: boolean;
}

export function defaultQuirks({ firmware, fips }: Model): Quirks {
  return {
    hiddenSerial: false,
    pinComplexity: fips,
    touched: true,
    f9BasicConstraints: atLeast(firmware, 5, 2, 6),
    blockedQueryStatus: SW.blocked,
    queryShowsVerified: atLeast(firmware, 4, 3),
    reselectKeepsManagement: false,
    strictPinAlways: true,
    emptySlotStatus: SW.badData,
    wrongAlgorithmStatus: SW.badData,
    badPointStatus: SW.badData,
    absentProtectedStatus: SW.notAuthenticated,
    unapprovedFipsStatus: SW.notAllowed,
    refusedPinCostsTry: false,
    blocklist: [],
    attestsHiddenSerial: false,
  };
}

/** Takes `5.4.3`, and `5.7.4-fips`, `5.7-fips` or `5.7 FIPS`. Without a patch level it is the newest profile. */
export function parseModel(name: string): Model {
  const [, series, patch, fips] = /^([45]\.[0-7])(?:\.(\d{1,2}))?([-_ ]?fips)?$/i.exec(name.trim()) ?? [];
  const version = patch
    ? [series, patch].join('.')
    : PROFILES.findLast((known) => known.slice(0, 3) === series);
  if (!version || (fips && series !== '5.7')) {
    throw new KbmError('UnknownFirmware', `there is no virtual card with firmware "${name}"`, {
      hint: `Choose one of ${PROFILES.join(', ')}.`,
    });
  }
  const [major = 0, minor = 0, level = 0] = version.split('.').map((part) => Number.parseInt(part, 10));
  return { firmware: [major, minor, level], fips: fips !== undefined };
}

export function formatModel({ firmware, fips }: Model): string {
  return firmware.join('.') + (fips ? '-fips' : '');
}

export function factoryAlgorithm({ firmware }: Model): ManagementAlgorithm {
  return atLeast(firmware, 5, 7) ? 'aes192' : '3des';
}

export function supportsManagement({ firmware, fips }: Model, algorithm: ManagementAlgorithm): boolean {
  return algorithm === '3des' ? !fips : atLeast(firmware, 5, 4);
}

export function supportsKey({ firmware, fips }: Model, algorithm: KeyAlgorithm): boolean {
  if (fips && ['rsa1024', 'x25519'].includes(algorithm)) return false;
  return ['nistp256', 'nistp384', 'rsa1024', 'rsa2048'].includes(algorithm) || atLeast(firmware, 5, 7);
}

const ATR_4 = '3bf81300008131fe15597562696b657934d4';
const ATR_5 = '3bfd1300008131fe158073c021c057597562694b657940';

export function answerToReset({ firmware }: Model): Buffer {
  return Buffer.from(atLeast(firmware, 5) ? ATR_5 : ATR_4, 'hex');
}

/** A USB-A keychain. */
export function formFactor({ fips }: Model): number {
  return fips ? 0x81 : 0x01;
}
