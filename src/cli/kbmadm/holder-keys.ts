import { EcPrivateKey } from '../../common/crypto/ec.js';
import { KbmError, messageOf } from '../../common/errors.js';
import { readPrivateKey } from '../../common/crypto/key-files.js';
import { askPassphrase } from '../shared/prompt.js';

export async function readHolderKey(path: string): Promise<EcPrivateKey> {
  const key = await readPrivateKey(path, askPassphrase);
  try {
    return EcPrivateKey.fromKeyObject(key);
  } catch (cause) {
    throw new KbmError('BadKey', `${path}: ${messageOf(cause)}`, { cause });
  }
}
