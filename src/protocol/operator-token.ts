// An operator's token for scripts: one line of text that holds an id and an HMAC key.
import { KbmError } from '../common/errors.js';
import { decodeText } from '../common/text.js';
import { normalizeUuid } from './identifiers.js';
import { hmacSigner, type Signer } from './signature.js';

export const OPERATOR_TOKEN_BYTES = 32;
const KEY_ID_PREFIX = '/operator-tokens/';

export const formatOperatorToken = (uuid: string, secret: Buffer) =>
  `kbm-token-v1:${uuid}:${secret.toString('hex')}`;

/** The UUID of the token that a signature's `keyId` names, if it names one. */
export const operatorTokenId = (keyId: string) =>
  keyId.startsWith(KEY_ID_PREFIX) ? normalizeUuid(keyId.slice(KEY_ID_PREFIX.length)) : undefined;

/** Signs with what `kbmctl operator token create` printed. */
export function operatorTokenSigner(token: Uint8Array | string): Signer {
  const text = decodeText(token).replace(/[\s>]/g, '').toLowerCase();
  const [, uuid, secret] = /^kbm-token-v1:([0-9a-f-]{36}):([0-9a-f]{64})$/.exec(text) ?? [];
  if (uuid && secret) return hmacSigner(KEY_ID_PREFIX + uuid, Buffer.from(secret, 'hex'));
  throw new KbmError('BadToken', "the operator's token is empty, cut short or not a token", {
    hint: 'Give the whole line that "kbmctl operator token create" printed. It begins with "kbm-token-v1:".',
  });
}
