import { hasCode } from '../../common/errors.js';
import { decodeText } from '../../common/text.js';
import { parseBox } from '../../ebox/box.js';

/** The base64 of a box's first bytes: with no address, as in a response, or with one, as in a challenge. */
const BOX_START = /sMUC(?:AAAA|AR[A-D])/;
const END_BANNER = /[-\u2010-\u2015]end/i;
/** Several times the largest challenge. */
const MAX_CHARACTERS = 8192;

export type Pasted = { kind: 'message'; bytes: Buffer } | { kind: 'cut short' };

function wholeBox(text: string): Buffer | undefined {
  const bytes = Buffer.from(/^[A-Za-z0-9+/]*/.exec(text)?.[0] ?? '', 'base64');
  try {
    parseBox(bytes);
    return bytes;
  } catch (error) {
    if (hasCode(error, 'DamagedBox')) return undefined;
    throw error;
  }
}

/**
 * Finds challenges and responses in lines as they are pasted. A box has a fixed beginning and says its own length,
 * so it needs no banner and no end of input, and neither wrapping, quoting nor the mail around it matters.
 */
export class PasteScanner {
  /** From the beginning of an unfinished box, or else the few characters that may be part of one. */
  #text = '';

  get isInMessage(): boolean {
    return this.#text.search(BOX_START) === 0;
  }

  /** Gives up on an unfinished box. */
  clear(): Pasted[] {
    const found: Pasted[] = this.isInMessage ? [{ kind: 'cut short' }] : [];
    this.#text = '';
    return found;
  }

  addLine(line: string): Pasted[] {
    const found: Pasted[] = [];
    const pieces = (this.#text + decodeText(line).replace(/[\s>|]/g, '')).split(
      new RegExp(`(?=${BOX_START.source})`),
    );
    this.#text = '';
    for (const [index, piece] of pieces.entries()) {
      const isLast = index === pieces.length - 1;
      if (piece.search(BOX_START) !== 0) {
        if (isLast) this.#text = piece.slice(-7);
        continue;
      }
      const bytes = wholeBox(piece);
      if (bytes) found.push({ kind: 'message', bytes });
      else if (isLast && piece.length < MAX_CHARACTERS && !END_BANNER.test(piece)) this.#text = piece;
      else found.push({ kind: 'cut short' });
    }
    return found;
  }
}
