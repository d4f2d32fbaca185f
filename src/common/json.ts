import { KbmError, messageOf } from './errors.js';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** V8's own message quotes the input, which may hold a secret. This one gives only the line. */
export function parseJson(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    const position = /at position (\d+)/.exec(messageOf(error))?.[1];
    const line = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw new KbmError('BadJson', `${source} is not valid JSON${line}`, {
      hint: 'Look for a missing or trailing comma, a comment, curly quotes or a single backslash.',
    });
  }
}

const STRING = /"(?:[^"\\\n]|\\.)*"?/.source;

/** JSON as people edit and paste it: comments, code fences, trailing commas and curly quotes have only one reading. */
export function parseEditedJson(text: string, source: string): unknown {
  const straight = text.includes('"') ? text : text.replace(/[\u201c\u201d]/g, '"');
  const keepStrings = (match: string) => (match.startsWith('"') ? match : match.replace(/[^\n]/g, ' '));
  const plain = straight
    .replace(/^ *```\w* *$/gm, '')
    .replace(new RegExp(`${STRING}|//.*|/\\*[^]*?(?:\\*/|$)`, 'g'), keepStrings)
    .replace(new RegExp(`${STRING}|,(?=\\s*[}\\]])`, 'g'), keepStrings);
  return parseJson(plain, source);
}
