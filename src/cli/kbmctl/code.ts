import { checkedCode } from '../../protocol/totp.js';
import { tell } from '../shared/output.js';
import { askSecret } from '../shared/prompt.js';

const CODE_VARIABLE = 'KBMAPI_TOTP_CODE';
const MAX_LINE_LENGTH = 200;

let pipedLines: AsyncGenerator<string, undefined> | undefined;

/** Standard input keeps the process alive only while a line is awaited, since its writer may never close it. */
async function* readPipedLines(): AsyncGenerator<string, undefined> {
  const input: NodeJS.ReadableStream & { ref?: () => void; unref?: () => void } = process.stdin;
  let rest = '';
  for await (const chunk of input) {
    // Without its NULs and its mark, UTF-16 reads as the digits that it holds.
    const text = (chunk as Buffer).toString('latin1').replace(/[\0\x80-\xff]/g, '');
    const lines = (rest + text).split(/[\r\n]/);
    rest = lines.pop() ?? '';
    input.unref?.();
    yield* lines.filter((line) => line.trim());
    input.ref?.();
    if (rest.length > MAX_LINE_LENGTH) break;
  }
  if (rest.trim()) yield rest;
}

async function pipedLine(what: string): Promise<string | undefined> {
  if (process.stdin.isTTY || (!pipedLines && process.stdin.readableEnded)) return undefined;
  if (!process.stderr.isTTY) tell(`Reading ${what} from standard input.`);
  return (await (pipedLines ??= readPipedLines()).next()).value;
}

/** From the environment, else from standard input if something is piped there, else from the keyboard. */
export async function askCode(what = 'the code from your authenticator'): Promise<string> {
  return checkedCode(
    process.env[CODE_VARIABLE] ?? (await pipedLine(what)) ?? (await askSecret(what, CODE_VARIABLE)),
  );
}

/** For a secret that was made just now. A code in the environment can only be the old authenticator's. */
export function askNewCode(): Promise<string> {
  Reflect.deleteProperty(process.env, CODE_VARIABLE);
  return askCode('a code from the new authenticator');
}
