// Time-based one-time passwords (RFC 6238), with the only parameters that every authenticator app follows.
import { createHmac } from 'node:crypto';
import { secretsEqual } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { decodeText } from '../common/text.js';

export const TOTP_SECRET_BYTES = 20;
const STEP_MILLISECONDS = 30_000;
const DIGITS = 6;
const BASE32 = 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567';

export const stepAt = (time: number) => Math.floor(time / STEP_MILLISECONDS);

export function totpCode(secret: Uint8Array, step: number): string {
  const counter = Buffer.alloc(8);
  counter.writeBigInt64BE(BigInt(step));
  const mac = createHmac('sha1', secret).update(counter).digest();
  const value = mac.readUInt32BE(mac.readUInt8(mac.length - 1) & 0xf) & 0x7fffffff;
  return String(value % 10 ** DIGITS).padStart(DIGITS, '0');
}

/** The latest step that has this code, of the present one and its two neighbours. */
export function matchingStep(secret: Uint8Array, code: string, now: number): number | undefined {
  const steps = [-1, 0, 1].map((drift) => stepAt(now) + drift);
  return steps.filter((step) => secretsEqual(totpCode(secret, step), code)).at(-1);
}

/** Apps show a code in two groups, and people type it so. */
export function normalizeCode(input: string): string | undefined {
  const code = decodeText(input).replace(/[\s-]/g, '');
  return code.length === DIGITS && /^\d+$/.test(code) ? code : undefined;
}

export function checkedCode(text: string): string {
  const code = normalizeCode(text);
  if (code) return code;
  throw new KbmError('BadCode', `an authenticator's code must be ${DIGITS} digits`);
}

/** Without padding, which apps refuse. */
export function encodeBase32(bytes: Uint8Array): string {
  const bits = [...bytes].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  return bits.replace(/.{1,5}/g, (group) => BASE32.charAt(Number.parseInt(group.padEnd(5, '0'), 2)));
}

/** What the QR code holds. `account` is the name that the app shows. */
export const enrolmentUri = (account: string, base32Secret: string) =>
  `otpauth://totp/kbm:${encodeURIComponent(account)}?secret=${base32Secret}&issuer=kbm`;
