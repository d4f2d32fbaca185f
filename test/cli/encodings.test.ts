import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { beforeAll, expect, it } from 'vitest';
import { readPassword } from '../../src/agent/certificate/files.js';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { readExactText, readText } from '../../src/common/files.js';
import { loadSettings, settingTypes } from '../../src/common/settings.js';
import { dearmor } from '../../src/ebox/armor.js';
import { encodeTemplate, parseTemplate } from '../../src/ebox/template.js';
import { scratchFile } from '../support/kbmctl.js';
import { describeNeeding, ROOT } from '../support/needs.js';
import { makeHolders } from '../support/node.js';
import { executable } from '../support/processes.js';
import { nodeCommands } from '../support/site.js';

const latin1 = (text) => Buffer.from(text, 'latin1');
const holders = makeHolders();
const shell = nodeCommands();
const description = (name) =>
  JSON.stringify({ name, guid: '1'.repeat(32), key: formatSshKey(holders.keys[0].toKeyObject()) });

it('reads armor in legacy mail, with the dashes and spaces of Windows-1252', () => {
  const mail = `Gr\xfc\xdfe\r\n\x96 Begin template \x96\r\n\xa0${holders.text}\x96 End template \x96\r\nJos\xe9`;
  expect(dearmor(latin1(mail))).toEqual(dearmor(holders.text));
});

it('keeps a UTF-8 line whole beside a legacy comment', async () => {
  const file = scratchFile(Buffer.concat([latin1('# f\xfcr\n'), Buffer.from('données /dev/sdb\n')]));
  expect(await readText(file)).toBe('# für\ndonnées /dev/sdb\n');
});

it('reads a setting beside a legacy comment, and refuses a legacy value by name', async () => {
  const load = (text, env = {}) =>
    loadSettings(
      { card: { type: settingTypes.text, env: ['CARD'] } },
      { file: scratchFile(latin1(text)), env },
    );
  expect(await load('{"card": "a"} // f\xfcr')).toEqual({ card: 'a' });
  await expect(load('{"card": "f\xfcr"}')).rejects.toThrow(/^"card" in .* is not UTF-8/);
  await expect(load('{}', { CARD: 'f\ufffdr' })).rejects.toThrow(/^CARD is not UTF-8/);
});

it.each([readPassword, readExactText])('%o reads a secret rightly or not at all', async (read) => {
  expect(await read(scratchFile(Buffer.from('€uro-pässe', 'utf16le')))).toBe('€uro-pässe');
  expect(await read(scratchFile(Buffer.from('€uro-pässe', 'utf16le').swap16()))).toBe('€uro-pässe');
  for (const bytes of [latin1('p\xe4sse'), Buffer.from('пароль\n', 'utf16le')])
    await expect(read(scratchFile(bytes))).rejects.toMatchObject({ code: 'BadEncoding' });
});

it("shows a legacy name in pivy's template, and keeps its bytes", () => {
  const [config] = holders.template.configs;
  const bytes = encodeTemplate({
    configs: [{ ...config, parts: config.parts.map((part) => ({ ...part, rawName: latin1('Jos\xe9') })) }],
  });
  expect(parseTemplate(bytes).configs[0].parts[0].name).toBe('José');
  expect(encodeTemplate(parseTemplate(bytes))).toEqual(bytes);
});

it("takes a holder's name in UTF-16, and refuses one in Latin-1 from a file or an argument", async () => {
  const create = 'template create -n 1 --json --holder';
  writeFileSync(shell.path('wide.json'), Buffer.from(`Привет\n${description('José')}`, 'utf16le'));
  expect((await shell.succeed(`kbmadm ${create} wide.json`)).stdout).toContain('"José"');
  writeFileSync(shell.path('legacy.json'), latin1(description('Jos\xe9')));
  expect((await shell.run(`kbmadm ${create} legacy.json`)).stderr).toContain(
    'the name in legacy.json is not UTF-8',
  );
  const typed = await shell.run([
    'sh',
    '-c',
    `"$0" ${create} "$(printf 'Jos\\351')=wide.json"`,
    executable('kbmadm'),
  ]);
  expect(typed).toMatchObject({ code: 1, stderr: expect.stringContaining('after --holder, is not UTF-8') });
});

describeNeeding(['script'], "a disk's passphrase", () => {
  beforeAll(() => {
    const prompt = JSON.stringify(join(ROOT, 'src/cli/shared/prompt.ts'));
    writeFileSync(
      shell.path('ask.js'),
      `import { askSecret, askSecretBytes } from ${prompt};
      (process.argv[2] ? askSecret : askSecretBytes)('it', 'SECRET').then(
        (secret) => console.log('got', Buffer.from(secret).toString('hex')), (error) => console.log(error.message));`,
    );
    buildSync({
      entryPoints: [shell.path('ask.js')],
      bundle: true,
      platform: 'node',
      outfile: shell.path('ask.cjs'),
    });
  });

  it.each([
    ['', 'got 70e4ff'],
    ['as-text', 'SECRET is not UTF-8'],
  ])('keeps its bytes in the environment, where other secrets are refused (%s)', async (how, outcome) => {
    const { stdout } = await shell.run([
      'sh',
      '-c',
      `SECRET=$(printf 'p\\344\\377') "$0" ask.cjs ${how}`,
      process.execPath,
    ]);
    expect(stdout).toContain(outcome);
  });

  it.each([
    [latin1('p\xe4\r'), 'got 70e4\r'],
    [Buffer.from('pää\x7f\r'), 'got 70c3a4\r'],
    [latin1('p\xe4x\x7f\r'), 'what was typed is not UTF-8'],
  ])('keeps its bytes at the prompt, or is refused (%#)', async (keys, outcome) => {
    const session = shell.start(['script', '-qec', `${process.execPath} ask.cjs`, '/dev/null'], {
      input: null,
    });
    await session.waitFor(/Enter it/);
    session.child.stdin.write(keys);
    expect((await session.finished).stdout).toContain(outcome);
  });
});
