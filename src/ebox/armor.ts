// The text form of templates, eboxes, challenges and responses, as it comes back from chat and mail.
import { decodeBase64 } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { decodeText, printable } from '../common/text.js';
import { BOX_MAGIC, EBOX_MAGIC, MAX_MESSAGE_BYTES } from './wire.js';

/** Room for the largest message as quoted UTF-16. */
export const MAX_ARMORED_BYTES = 4 * MAX_MESSAGE_BYTES;

// Word processors turn "--" into one dash, and rewrapping can break a banner or join it to the data.
const DASHES = '(?:-{2,8}|[\\u2010-\\u2015]{1,4})';
/** Dashes inside a holder's name have no space on either side. */
const CLOSING = `(?:\\s${DASHES}|${DASHES}(?![\\w\\u0080-\\uffff]))`;
const BANNER = new RegExp(`${DASHES}[\\s>]{0,16}(begin|end)[\\s>]([^]{0,400}?)${CLOSING}`, 'gi');
/** A comment as pivy skips it, or a code fence with its language. */
const IGNORED_LINE = /^[ \t>]*(?:--.*|(?:```|~~~)[\w-]{0,12}[ \t]*)$/gm;
/** White space, also as a JSON string escapes it, and the marks of quoting. */
const FILLER = /\\[nr]|[\s>`"'\u2018-\u201d]/g;

const badArmor = (
  reason: string,
  hint = 'Copy all of it again, with its Begin and End lines if it has them.',
) => new KbmError('DamagedArmor', reason, { hint });

/** Lines of 65 characters, as pivy writes them. A `banner` such as "response" adds Begin and End lines. */
export function armor(bytes: Buffer, banner?: string): string {
  const body = bytes.toString('base64').replace(/.{1,65}/g, '$&\n');
  if (banner === undefined) return body;
  // A holder's name must not be able to close the banner.
  const title = printable(decodeText(banner))
    .replace(/[-\u2010-\u2015]+/g, '-')
    .slice(0, 300);
  return `-- Begin ${title} --\n${body}-- End ${title} --\n`;
}

interface Block {
  title: string;
  body: string;
}

/** The text between banners. With only one banner of a pair, the block runs to that end of the text. */
function findBlocks(text: string): Block[] {
  const blocks: Block[] = [];
  let open: string | undefined;
  let start = 0;
  for (const banner of text.matchAll(BANNER)) {
    const isBegin = banner[1]?.toLowerCase() === 'begin';
    const title = (banner[2] ?? '').replace(/^[\s>]+/, '').toLowerCase();
    if (!isBegin && (open !== undefined || start === 0)) {
      blocks.push({ title, body: text.slice(start, banner.index) });
    }
    open = isBegin ? title : undefined;
    start = banner.index + banner[0].length;
  }
  if (blocks.length === 0 || open !== undefined) blocks.push({ title: open ?? '', body: text.slice(start) });
  return blocks;
}

/**
 * The binary form of a message, from text or from the binary form itself. Throws DamagedArmor.
 * Where the text holds several, such as a reply that quotes the challenge, `kind` picks one by its banner.
 */
export function dearmor(input: Uint8Array | string, kind?: 'challenge' | 'response'): Buffer {
  if (input.length > MAX_ARMORED_BYTES) {
    throw badArmor(
      `the input is over ${MAX_ARMORED_BYTES / 1024 / 1024} MiB`,
      'Check that it is the right file.',
    );
  }
  if (
    typeof input !== 'string' &&
    [BOX_MAGIC, EBOX_MAGIC].some((magic) => magic.equals(input.subarray(0, 2)))
  ) {
    return Buffer.from(input);
  }
  const blocks = findBlocks(decodeText(input));
  const wanted = blocks.filter(({ title }) => kind && title.startsWith(kind));
  const bodies = (wanted.length > 0 ? wanted : blocks).map(({ body }) => body.replace(IGNORED_LINE, ''));
  const [base64, ...others] = new Set(bodies.map((body) => body.replace(FILLER, '')));
  if (others.length > 0) throw badArmor('the text holds more than one message', 'Give them one at a time.');
  if (!base64) throw badArmor('the text holds no data');
  const bytes = decodeBase64(base64);
  if (!bytes) throw badArmor('the text is not base64, or a piece of it is missing');
  return bytes;
}
