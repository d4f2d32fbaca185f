import fc from 'fast-check';
import { expect, it } from 'vitest';
import { armor, dearmor } from '../../src/ebox/armor.js';
import { encodeTemplate } from '../../src/ebox/template.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { anyBytes, anyText, forAll, TEMPLATE } from './examples.js';

const bytes = encodeTemplate(TEMPLATE);
const [bare, bannered] = [armor(bytes), armor(bytes, 'challenge for remote device holder-1')];
const quoted = (text) => text.replace(/^/gm, '> ');

const JOURNEYS = {
  unchanged: (text) => text,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  'a byte-order mark': (text) => Buffer.from(`\ufeff${text}`),
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(text, 'utf16le').swap16(),
  'one line': (text) => text.replaceAll('\n', ' '),
  'no line feeds': (text) => text.replaceAll('\n', ''),
  'narrow, quoted lines': (text) => quoted(text.replaceAll(' ', '\n').replace(/.{20}/g, '$&\n')),
  'quoting twice': (text) => quoted(quoted(text)),
  'a code fence': (text) => `\`\`\`text\n${text}\`\`\`\n`,
  'inline code': (text) => `\`\`\`${text.trim()}\`\`\``,
  'smart dashes': (text) => text.replaceAll('--', '\u2014'),
  'a JSON string': (text) => JSON.stringify(text),
  'no padding': (text) => text.replaceAll('=', ''),
};

it.each(Object.entries(JOURNEYS))('survives %s', (_, journey) => {
  expect(dearmor(journey(bare))).toEqual(bytes);
  expect(dearmor(journey(bannered))).toEqual(bytes);
});

it('writes 65 columns and a final line feed', () => {
  expect(armor(Buffer.alloc(51), 'response')).toBe(
    `-- Begin response --\n${'A'.repeat(65)}\nAAA\n-- End response --\n`,
  );
});

it('passes binary through', () => {
  expect(dearmor(bytes)).toEqual(bytes);
});

it('ignores text around the banners, and does without one of them', () => {
  expect(dearmor(`Hello -- here it is:\n${bannered}Thanks!\n-- \nops`)).toEqual(bytes);
  expect(dearmor(`Hello\n-- Begin response --\n${bare}`)).toEqual(bytes);
  expect(dearmor(`${bare}-- End response --\nThanks!`)).toEqual(bytes);
});

it('picks the response out of a reply that quotes the challenge, and otherwise does not guess', () => {
  const reply = `${armor(Buffer.from('answer'), 'response')}\nYou wrote:\n${quoted(bannered)}`;
  expect(dearmor(reply, 'response').toString()).toBe('answer');
  expect(() => dearmor(reply)).toThrow('more than one message');
  expect(dearmor(bannered + quoted(bannered))).toEqual(bytes);
});

it.each([
  ['no data', ' \n'],
  ['not base64', bare.replace('A', '*')],
  ['over 2 MiB', 'A'.repeat(3 << 20)],
])('refuses, saying "%s"', (reason, text) => {
  expect(() => dearmor(text)).toThrow(reason);
});

it.each(['-', '--begin ', '> ', '`'])('gets through a flood of %j', (unit) => {
  expect(() => dearmor(unit.repeat((1 << 20) / unit.length))).toThrow(
    expect.objectContaining({ code: 'DamagedArmor' }),
  );
});

it('reads back any bytes under any name', () => {
  const awkward = fc.string({
    unit: fc.constantFrom('-', ' ', '\u2014', '\n', 'End', 'a', '\u200b', '\ufeff'),
  });
  return forAll(500, fc.tuple(anyBytes(1, 200), fc.oneof(anyText, awkward)), ([data, name]) => {
    expect(dearmor(armor(data, `challenge for ${name}`), 'challenge')).toEqual(data);
  });
});

it('meets damaged text with its own error only', () =>
  forAll(500, mutationsOf(Buffer.from(bannered)), (text) =>
    unlessRefused(['DamagedArmor'], () => dearmor(text)),
  ));
