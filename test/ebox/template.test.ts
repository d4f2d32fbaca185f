import { expect, it } from 'vitest';
import { encodeEbox, sealEbox } from '../../src/ebox/ebox.js';
import { encodeTemplate, parseTemplate, recoveryOnly } from '../../src/ebox/template.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { anyTemplate, forAll, KEY, recovery, TEMPLATE } from './examples.js';

const single = (fields?) => encodeTemplate({ configs: [recovery(1, 1, fields)] });
const withField = (...field) => Buffer.concat([single().subarray(0, -1), Buffer.from([...field, 0])]);

it('reads back whatever it wrote', () =>
  forAll(60, anyTemplate, (template) => expect(parseTemplate(encodeTemplate(template))).toEqual(template)));

it('keeps the bytes of a name that is not UTF-8', () => {
  const bytes = single({ rawName: Buffer.alloc(255, 0xeb) });
  expect(encodeTemplate(parseTemplate(bytes))).toEqual(bytes);
});

it('drops the primary configurations', () => {
  expect(recoveryOnly(TEMPLATE)).toEqual({ configs: [recovery(2, 3)] });
});

it('skips an optional field that it does not know, and reads one that it does', () => {
  expect(parseTemplate(withField(0xc0, 2, 7, 7))).toEqual(parseTemplate(single()));
  expect(parseTemplate(withField(0x86, 0x82)).configs[0].parts[0].slot).toBe(0x82);
});

it.each([
  ['unknown field 64', withField(0x40, 0)],
  ['a field twice', withField(2, 1, 0x41)],
  ['more data follows', Buffer.concat([single(), single()])],
  ['cannot require 2 of 1', single().fill(2, 6, 7)],
  ['cannot require 0 of 1', single().fill(0, 6, 7)],
  ['it is an ebox', encodeEbox(sealEbox({ template: TEMPLATE, key: KEY }))],
  ['it is empty', Buffer.alloc(0)],
  ['over 512 KiB', Buffer.alloc(1 << 20)],
])('refuses to read, saying "%s"', (reason, bytes) => {
  expect(() => parseTemplate(bytes)).toThrow(reason);
});

it('stops reading at 1024 parts', () => {
  const config = encodeTemplate({
    configs: [recovery(1, 255, { key: TEMPLATE.configs[0].parts[0].key })],
  }).subarray(5);
  const bytes = Buffer.concat([Buffer.from('eb0c010105', 'hex'), ...Array(5).fill(config)]);
  expect(() => parseTemplate(bytes)).toThrow('more than 1024 parts');
});

it.each([
  ['1 to 255 configurations', []],
  ['cannot require 4 of 3', [recovery(4, 3)]],
  ['more than 255 parts', [recovery(2, 256)]],
  ['longer than 255 bytes', [recovery(1, 1, { name: 'é'.repeat(128) })]],
  ['zero byte', [recovery(1, 1, { name: 'a\0b' })]],
  ['not 32 hex', [recovery(1, 1, { guid: 'AB' })]],
])('refuses to write, saying "%s"', (reason, configs) => {
  expect(() => encodeTemplate({ configs })).toThrow(reason);
});

it('refuses a damaged template, or reads one that it can write', () =>
  forAll(500, mutationsOf(encodeTemplate(TEMPLATE)), async (bytes) => {
    const template = await unlessRefused(['DamagedTemplate'], () => parseTemplate(bytes));
    if (!template) return;
    const rewritten = encodeTemplate(template);
    expect(encodeTemplate(parseTemplate(rewritten))).toEqual(rewritten);
  }));
