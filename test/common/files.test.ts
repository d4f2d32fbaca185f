import { readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { readInput, writeDurably } from '../../src/common/files.js';
import { printable } from '../../src/common/text.js';
import { scratchFolder } from '../support/scratch.js';

it('stops reading an endless input at the limit', async () => {
  await expect(readInput('/dev/zero')).rejects.toMatchObject({ code: 'InputTooLarge' });
});

it('replaces a file privately and through a link, or refuses to', async () => {
  const folder = scratchFolder();
  const [file, alias] = [join(folder, 'file'), join(folder, 'link')];
  await writeDurably(file, 'one', { exclusive: true });
  symlinkSync(file, alias);
  await writeDurably(alias, 'two');
  await expect(writeDurably(file, 'three', { exclusive: true })).rejects.toMatchObject({
    code: 'FileExists',
  });
  expect(readFileSync(file, 'utf8')).toBe('two');
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(readdirSync(folder)).toEqual(['file', 'link']);
});

it('escapes what would drive a terminal', () => {
  expect(printable('a\x1b[2J\n\u202eé')).toBe('a\\u001b[2J\\u000a\\u202eé');
});
