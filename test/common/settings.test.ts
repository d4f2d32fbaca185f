import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { loadSettings, settingTypes } from '../../src/common/settings.js';
import { scratchFolder } from '../support/scratch.js';

const spec = {
  url: { type: settingTypes.list(settingTypes.text), env: ['URL'] },
  ca: { type: settingTypes.path },
  strictSignatures: { type: settingTypes.boolean, env: ['STRICT'], default: false },
  keep: { type: settingTypes.duration, env: ['KEEP'], default: 60 },
};

function settingsFile(contents) {
  const file = join(scratchFolder(), 'settings.json');
  writeFileSync(file, contents);
  return file;
}

it('prefers flags to the environment, and that to the file', async () => {
  const file = settingsFile('{"url": ["file"], "ca": "ca.pem", "keep": "2h", "strictSignatures": true}');
  const env = { URL: 'a, b', KEEP: '15d', STRICT: '' };
  expect(await loadSettings(spec, { file, env, flags: { keep: '5' } })).toEqual({
    url: ['a', 'b'],
    ca: join(dirname(file), 'ca.pem'),
    strictSignatures: true,
    keep: 5,
  });
});

it.each([
  Buffer.from('\ufeff{\r\n"url": "https://a"\r\n}', 'utf16le'),
  '{\u00a0\u201curl\u201d: \u201chttps://a\u201d}',
  '```json\n{"url": "https://a"}\n```\n',
  '{ // the server\n "url": ["https://a",], /* "x" */ }',
])('reads a file as people save it (%#)', async (contents) => {
  expect((await loadSettings(spec, { file: settingsFile(contents) })).url).toEqual(['https://a']);
});

it('names a misspelt setting, and a bad value without quoting it', async () => {
  await expect(
    loadSettings(spec, { file: settingsFile('{"strict_signature": true}') }),
  ).rejects.toMatchObject({
    message: expect.stringContaining('"strict_signature"'),
    hint: 'Did you mean "strictSignatures"?',
  });
  await expect(loadSettings(spec, { env: { STRICT: 'hunter2' } })).rejects.toThrow(
    /^STRICT must be true or false$/,
  );
  await expect(loadSettings(spec, { flags: { keep: 'soon' } })).rejects.toMatchObject({ code: 'Usage' });
  await expect(loadSettings(spec, { file: settingsFile('{\n"url": "a" "hunter2"}') })).rejects.toThrow(
    /is not valid JSON at line 2$/,
  );
});
