import { decodeBase64 } from '../bytes.js';
import { KbmError } from '../errors.js';
import { decodeText } from '../text.js';

export interface PemBlock {
  /** In upper case, such as `CERTIFICATE`. */
  label: string;
  der: Buffer;
}

// Word processors turn runs of hyphens into dashes.
const BANNER = /[-\u2010-\u2015]{1,5} ?(BEGIN|END) ([A-Z0-9][A-Z0-9 ]{0,60})[-\u2010-\u2015]{1,5}/gi;

/** Every block in the text, however it was wrapped, indented or quoted. Text between blocks is ignored. */
export function parsePem(input: Uint8Array | string): PemBlock[] {
  const text = decodeText(input);
  const blocks: PemBlock[] = [];
  let open: { label: string; start: number } | undefined;
  const unfinished = (label: string) => new KbmError('BadPem', `the ${label} block has no END line`);
  for (const banner of text.matchAll(BANNER)) {
    const label = (banner[2] ?? '').trim().toUpperCase();
    if (banner[1]?.toUpperCase() === 'BEGIN') {
      if (open) throw unfinished(open.label);
      open = { label, start: banner.index + banner[0].length };
      continue;
    }
    if (open?.label !== label) throw new KbmError('BadPem', `the ${label} block has no BEGIN line`);
    const der = decodeBase64(text.slice(open.start, banner.index).replace(/\\[nr]|[\s>]/g, ''));
    if (!der?.length) throw new KbmError('BadPem', `the ${label} block is not valid base64`);
    blocks.push({ label, der });
    open = undefined;
  }
  if (open) throw unfinished(open.label);
  return blocks;
}

export function formatPem(label: string, der: Buffer): string {
  const lines = der.toString('base64').match(/.{1,64}/g) ?? [];
  return `-----BEGIN ${label}-----\n${lines.join('\n')}\n-----END ${label}-----\n`;
}
