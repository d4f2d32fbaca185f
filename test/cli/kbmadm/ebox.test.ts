import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readHolders } from '../../../src/cli/kbmadm/template-holders.js';
import { ecToKeyObject } from '../../../src/common/crypto/ec.js';
import { formatSshKey } from '../../../src/common/crypto/ssh-key.js';
import { armor, dearmor } from '../../../src/ebox/armor.js';
import { encodeEbox, sealEbox } from '../../../src/ebox/ebox.js';
import { parseTemplate } from '../../../src/ebox/template.js';
import { KEY, KEYS, TEMPLATE, TOKEN } from '../../ebox/examples.js';
import { describeNeeding } from '../../support/needs.js';
import { executable, run, succeed } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';

const cwd = scratchFolder();
const read = (name) => readFileSync(join(cwd, name));
const kbmadm = (line, options = {}) => run('kbmadm', line.split(' '), { cwd, ...options });
const json = async (line, options = {}) =>
  JSON.parse((await succeed('kbmadm', [...line.split(' '), '--json'], { cwd, ...options })).stdout);
const failure = (code, text) => ({ code, stdout: '', stderr: expect.stringContaining(text) });

function write(name, contents) {
  writeFileSync(join(cwd, name), contents);
  return join(cwd, name);
}

const seal = (name, template) =>
  write(name, armor(encodeEbox(sealEbox({ template, key: KEY, recoveryToken: TOKEN }))));
const SECRETS = { key: KEY.toString('hex'), recoveryToken: TOKEN.toString('hex') };
const lines = KEYS.map(({ publicKey }) => formatSshKey(ecToKeyObject(publicKey)));
for (const [index, key] of KEYS.entries()) {
  write(`${index}.pem`, key.toKeyObject().export({ type: 'pkcs8', format: 'pem' }));
  write(`${index}.pub`, lines[index]);
}
seal('node.ebox', TEMPLATE);

describe('template', () => {
  it('is made from a backup key and two cards, and the key and a card open what is sealed to it', async () => {
    const env = { KBM_PIN: 'pin-2468' };
    const described = [];
    for (const name of ['a.card', 'b.card']) {
      await succeed('kbm-vcard', ['create', name], { cwd });
      described.push(await json(`card setup-holder --card virtual:${name} --name a`, { env }));
    }
    write('a.json', JSON.stringify(described[0]));
    const safe = await json('template keygen safe.pem');
    expect(statSync(join(cwd, 'safe.pem')).mode & 0o777).toBe(0o600);

    const holders = '--holder a.json --holder b=card:virtual:b.card --holder safe=safe.pem';
    const made = await kbmadm(`template create --required 2 ${holders} --output made.tpl`);
    expect(made).toMatchObject({ code: 0, stdout: '', stderr: expect.not.stringContaining('Warning') });
    const { uuid, configs } = await json('template show made.tpl');
    expect(made.stderr).toContain(uuid);
    const parts = [
      ...described.map(({ guid, key }, index) => ({ guid, slot: '9d', name: 'ab'[index], key })),
      { guid: expect.stringMatching(/^[0-9A-F]{32}$/), slot: '9d', name: 'safe', key: safe.key },
    ];
    expect(configs).toEqual([{ type: 'recovery', required: 2, parts }]);

    seal('made.ebox', parseTemplate(dearmor(read('made.tpl'))));
    expect((await json('ebox show made.ebox')).recoveryUuid).toBe(uuid);
    const open = 'ebox open made.ebox --key safe.pem --card virtual:b.card';
    expect(await kbmadm(open, { env: { KBM_PIN: '13571357' } })).toMatchObject(failure(1, 'wrong PIN'));
    expect(await json(open, { env })).toEqual(SECRETS);
  });

  it('warns at 1 of M and at M of M', async () => {
    const create = (required) => kbmadm(`template create -n ${required} --holder a=0.pub --holder b=1.pub`);
    const [one, all] = [await create(1), await create(2)];
    expect([one.stderr, all.stderr]).toEqual([
      expect.stringContaining('any one holder'),
      expect.stringContaining('no holder is spare'),
    ]);
    expect((await kbmadm('template show -', { input: all.stdout })).stdout).toContain('Recovery: any 2 of 2');
  });

  it('replaces no file unasked', async () => {
    write('precious', 'old');
    const create = 'template create -n 1 --holder a=0.pub -o precious';
    expect(await kbmadm(create)).toMatchObject(failure(1, '--yes'));
    expect(await kbmadm('template keygen precious')).toMatchObject(failure(1, 'already exists'));
    expect(read('precious').toString()).toBe('old');
    expect((await kbmadm(`${create} --yes`)).code).toBe(0);
    expect(parseTemplate(dearmor(read('precious'))).configs[0].parts[0].key).toEqual(KEYS[0].publicKey);
  });

  it.each([
    ['-n 2 --holder a=0.pub', 'from 1 to 1'],
    ['-n 1 --holder 0.pub', 'NAME=SOURCE'],
  ])('create %s is wrong usage', async (flags, reason) => {
    expect(await kbmadm(`template create ${flags}`)).toMatchObject(failure(2, reason));
  });

  const card = (fields) => JSON.stringify({ guid: 'ab'.repeat(16), slot: '82', key: lines[1], ...fields });

  it("finds a card's description in a chat message", async () => {
    const path = write(
      'pasted',
      `Here is mine:\r\n\`\`\`json\r\n${card({ name: 'holder-2' })}\r\n\`\`\`\r\n`,
    );
    expect(await readHolders([path], {})).toMatchObject([
      { name: 'holder-2', slot: 0x82, key: KEYS[1].publicKey },
    ]);
  });

  it.each([
    ['same name', 'ONE', lines[2]],
    ['same key', 'two', read('1.pem')],
    ['same card', 'two', card({ key: lines[2] })],
    ['"guid" is not', 'two', card({ guid: 'ab' })],
    ['"slot" is not', 'two', card({ slot: 'key' })],
    ['ed25519 key', 'two', `ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI${'A'.repeat(43)}`],
  ])('refuses a second holder, saying "%s"', async (reason, name, contents) => {
    const holders = [`one=${write('one', card({}))}`, `${name}=${write('two', contents)}`];
    await expect(readHolders(holders, {})).rejects.toThrow(reason);
  });
});

describe('ebox', () => {
  it("opens with the primary's key, raw to a pipe", async () => {
    expect((await kbmadm('ebox open node.ebox --key 5.pem')).bytes).toEqual(KEY);
  });

  it('opens from a LUKS2 token with enough holders, and not with fewer', async () => {
    const input = JSON.stringify({ type: 'ebox', ebox: dearmor(read('node.ebox')).toString('base64') });
    expect(await json('ebox open - --key 0.pem --key 2.pem', { input })).toEqual(SECRETS);
    expect(await kbmadm('ebox open - --key 0.pem', { input })).toMatchObject(failure(1, 'keys of 2 holders'));
  });

  it("shows a holder's name as text", async () => {
    const [part] = TEMPLATE.configs[0].parts;
    seal('odd.ebox', { configs: [{ type: 'recovery', required: 1, parts: [{ ...part, name: '\x1b[2J' }] }] });
    expect((await kbmadm('ebox show odd.ebox')).stdout).toContain('\\u001b[2J');
  });

  it('names damage', async () => {
    const input = dearmor(read('node.ebox')).subarray(0, 300);
    expect(await kbmadm('ebox show -', { input })).toMatchObject(failure(1, 'cut short'));
  });
});

describeNeeding(['script'], 'ebox open at a terminal', () => {
  it('does not write the raw key', async () => {
    const env = { KBMADM: executable('kbmadm') };
    const { code, bytes } = await run(
      'script',
      ['-qec', '"$KBMADM" ebox open node.ebox --key 5.pem', '/dev/null'],
      { cwd, env },
    );
    expect([code, bytes.includes(KEY), bytes.includes('never written to a terminal')]).toEqual([
      2,
      false,
      true,
    ]);
  });
});
