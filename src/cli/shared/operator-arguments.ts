import { UsageError } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { parseEitherKey } from '../../common/crypto/key-files.js';
import { formatSshKey } from '../../common/crypto/ssh-key.js';
import { normalizeOperatorName, OPERATOR_NAME_RULE } from '../../protocol/roles.js';
import { askPassphrase } from './prompt.js';

export const operatorArgument = {
  type: 'string',
  describe: "The operator's name",
  coerce(text: string): string {
    const name = normalizeOperatorName(text);
    if (name) return name;
    throw new UsageError(`"${text}" is not ${OPERATOR_NAME_RULE}`);
  },
} as const;

/** Not declared as an array, because yargs would then take `-` for the next flag. */
export const keyFilesOption = {
  nargs: 1,
  coerce: (paths: string | string[]) => [paths].flat().map(String),
  describe: 'A file with public keys, one to a line; - for standard input; may be repeated',
} as const;

/** Before each line that begins a key. A key that mail has wrapped stays in one piece. */
const KEY_START = /^(?=.*(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+(?:> *)*AAAA)/m;

/** Every key in the files, as `authorized_keys` lines. Of a private key, only the public half is taken. */
export async function readOperatorKeys(paths: readonly string[] = []): Promise<string[]> {
  const keys = new Set<string>();
  for (const path of paths) {
    const text = (await readText(path)).replace(/^[ \t]*#.*$/gm, '').trim();
    const pieces = text.split(KEY_START).filter((piece) => KEY_START.test(piece));
    for (const piece of pieces.length > 1 ? pieces : [text])
      keys.add(formatSshKey(await parseEitherKey(piece, path, askPassphrase)));
  }
  return [...keys];
}
