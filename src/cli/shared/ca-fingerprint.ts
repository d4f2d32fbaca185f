import { normalizeFingerprint } from '../../common/crypto/fingerprint.js';
import { UsageError } from '../../common/errors.js';

export const caFingerprintOption = {
  type: 'string',
  requiresArg: true,
  describe: 'The SHA-256 of the server\'s CA, as "kbmapi fingerprint" prints it',
  coerce(text: unknown): string {
    const fingerprint = typeof text === 'string' ? normalizeFingerprint(text) : undefined;
    if (fingerprint) return fingerprint;
    throw new UsageError('--ca-fingerprint must be one whole SHA-256 fingerprint, of 64 hex digits', {
      hint: 'Run "kbmapi fingerprint" on the server.',
    });
  },
} as const;
