// Repeating init, and finishing one that was cut.
import { readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { folderOf, system } from '../../../src/cli/kbmapi/folder.js';
import { formatSshKey } from '../../../src/common/crypto/ssh-key.js';
import { initServer } from '../../../src/server/admin/init.js';
import { onEachEngine } from '../../support/postgres.js';
import { succeed } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { readServerFolder, serverFolder, startTestServer } from '../../support/server.js';
import { signingKey } from '../../support/signing-keys.js';

const contentsOf = (dir) =>
  Object.fromEntries(readdirSync(dir).map((name) => [name, readFileSync(join(dir, name), 'latin1')]));
const init = (dir, options = {}) => initServer({ ...system, dir, names: [], ...options });
const unfinish = (dir) => renameSync(join(dir, 'settings.json'), join(dir, 'settings.json.unfinished'));
const works = async (dir) =>
  (await startTestServer({ folder: await readServerFolder(dir) })).addConfiguration();

afterEach(() => vi.unstubAllEnvs());

it('uses /var/lib/kbmapi unless a folder is named, but not for an empty name', () => {
  vi.stubEnv('KBMAPI_DIR', undefined);
  expect(folderOf({})).toBe('/var/lib/kbmapi');
  expect(() => folderOf({ dir: '' })).toThrow('is empty');
  vi.stubEnv('KBMAPI_DIR', '/srv/a');
  expect([folderOf({}), folderOf({ dir: '/srv/b' })]).toEqual(['/srv/a', '/srv/b']);
});

it('prints the next commands, and changes nothing when repeated', async () => {
  const [dir, keys] = [scratchFolder(), join(scratchFolder(), 'authorized_keys')];
  writeFileSync(keys, `${formatSshKey(signingKey('ed25519'))} a\n${formatSshKey(signingKey())} b\n`);
  const args = ['init', '--dir', dir, '--name', 'KBM.test', '--name', '2001:db8::7', '--operator-key', keys];
  const first = await succeed('kbmapi', args);
  const fingerprint = (await succeed('kbmapi', ['fingerprint', '--dir', dir])).stdout.trim();
  expect(first.stderr).toContain(`kbmadm join https://kbm.test:8443 --ca-fingerprint ${fingerprint}\n`);
  const before = contentsOf(dir);
  expect((await succeed('kbmapi', args)).stdout).toBe(
    `Nothing changed: ${dir} is set up already.\n${first.stdout}`,
  );
  expect(contentsOf(dir)).toEqual(before);
  await succeed('kbmapi', ['cert', '--dir', dir, '--name', 'later.test']);
  expect(JSON.parse((await succeed('kbmapi', [...args, '--json'])).stdout)).toMatchObject({
    changed: false,
    fingerprint,
  });
});

it.each([
  ['kbmapi cert --name', { names: ['other.test'] }],
  ['kbmapi operator add', { operatorKey: signingKey() }],
  ['settings.json', { flags: { database: join(scratchFolder(), 'other.db') } }],
])('refuses other arguments, and points to %s', async (hint, options) => {
  const { dir } = await serverFolder();
  const before = contentsOf(dir);
  await expect(init(dir, options)).rejects.toMatchObject({
    code: 'AlreadyInitialised',
    hint: expect.stringContaining(hint),
  });
  expect(contentsOf(dir)).toEqual(before);
});

it.each(['kbmapi.db', 'master.key', 'settings.json'])('does not make a lost %s afresh', async (name) => {
  const { dir } = await serverFolder();
  rmSync(join(dir, name));
  const before = contentsOf(dir);
  await expect(init(dir)).rejects.toThrow(/no such file|is missing|never overwrites/);
  expect(contentsOf(dir)).toEqual(before);
});

const WRITTEN = [
  'ca.pem',
  'ca.key',
  'server.pem',
  'server.key',
  'operator.key',
  'operator.key.pub',
  'master.key',
];

it.each([0, 1, 5, 7])(
  'finishes a run that was cut after %i files, and keeps its master key',
  async (count) => {
    const { dir } = await serverFolder();
    unfinish(dir);
    for (const name of ['kbmapi.db', 'master.key.0123456789ab.new']) writeFileSync(join(dir, name), '');
    for (const name of WRITTEN.slice(count)) rmSync(join(dir, name));
    const before = contentsOf(dir);
    await expect(init(dir, { flags: { database: join(dir, 'other.db') } })).rejects.toThrow('was begun');
    expect(await init(dir)).toMatchObject({ changed: true });
    expect(contentsOf(dir)['master.key']).toEqual(before['master.key'] ?? expect.any(String));
    expect(readdirSync(dir).sort()).toEqual([...WRITTEN, 'kbmapi.db', 'settings.json'].sort());
    await works(dir);
  },
);

onEachEngine('init', (engine) => {
  it('only finishes a run that was cut after its commit', async () => {
    const { dir } = await serverFolder({ engine });
    const before = contentsOf(dir);
    const flags = engine === 'postgres' ? JSON.parse(before['settings.json']) : {};
    unfinish(dir);
    expect(await init(dir, { flags: { database: flags.database } })).toMatchObject({ changed: true });
    expect(contentsOf(dir)).toEqual(before);
    expect(await init(dir, { flags: { database: flags.database } })).toMatchObject({ changed: false });
    await works(dir);
  });
});
