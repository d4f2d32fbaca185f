import { createCipheriv, createHash, getFips } from 'node:crypto';
import { KbmError } from '../errors.js';

const TRIALS = {
  'SHA-256': () => createHash('sha256'),
  ChaCha20: () => createCipheriv('chacha20', Buffer.alloc(32), Buffer.alloc(16)),
  MD5: () => createHash('md5'),
};

export type Algorithm = keyof typeof TRIALS;

function isRefused(name: Algorithm): boolean {
  try {
    TRIALS[name]();
    return false;
  } catch {
    return true;
  }
}

/** OpenSSL itself says only "unsupported", and not until the work is under way. */
export function requireOutsideFips(program: string, needed: readonly Algorithm[]): void {
  const refused = getFips() ? needed.filter(isRefused) : [];
  if (refused.length === 0) return;
  throw new KbmError(
    'FipsMode',
    `OpenSSL is in FIPS mode on this host, and refuses what ${program} needs: ${refused.join(', ')}`,
    {
      hint: 'Eboxes are sealed with ChaCha20, and the API has MD5 checksums. Use a host that is not in FIPS mode.',
    },
  );
}
