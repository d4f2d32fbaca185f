import { decodeText } from '../common/text.js';
import { dearmor } from './armor.js';
import { parseEbox } from './ebox.js';
import { parseTemplate } from './template.js';

const SIGNS = [
  ['a private key', /PRIVATE KEY/],
  ["one holder's description", /"guid"\s*:/],
  ['an ebox', /"ebox"\s*:/],
  ['a public key', /PUBLIC KEY|(?:ssh|ecdsa)-[\w-]{1,40}\s+AAAA/],
] as const;

function parses(input: Uint8Array, parse: (bytes: Buffer) => unknown): boolean {
  try {
    parse(dearmor(input));
    return true;
  } catch {
    return false;
  }
}

/** Which of the files that people mistake for each other this looks like. Only for wording an error. */
export function identifyFile(input: Uint8Array) {
  if (parses(input, parseTemplate)) return 'a template';
  if (parses(input, parseEbox)) return 'an ebox';
  const text = decodeText(input);
  return SIGNS.find(([, sign]) => sign.test(text))?.[0];
}
