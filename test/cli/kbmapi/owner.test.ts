// Root runs kbmapi on a folder of another user's, from a copy of kbm that only root can read.
import {
  chmodSync,
  chownSync,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { formatSshKey } from '../../../src/common/crypto/ssh-key.js';
import { ROOT } from '../../support/needs.js';
import { run, start, succeed } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { signingKey } from '../../support/signing-keys.js';

const SERVICE = 4242;
const ownersIn = (dir) => [
  ...new Set(['.', ...readdirSync(dir)].map((name) => lstatSync(join(dir, name)).uid)),
];

describe.runIf(process.getuid() === 0)('kbmapi as root', () => {
  const home = scratchFolder();
  const main = join(home, 'dist/cli/kbmapi/main.js');

  beforeAll(async () => {
    mkdirSync(join(home, 'node_modules'));
    const modules = ['better-sqlite3', 'bindings', 'file-uri-to-path'].map((name) => `node_modules/${name}`);
    await succeed('cp', ['-rL', '--parents', 'dist', 'package.json', ...modules, home], { cwd: ROOT });
    writeFileSync(join(home, 'key.pub'), formatSshKey(signingKey()));
    writeFileSync(join(home, 'second.pub'), formatSshKey(signingKey()));
  });

  async function server() {
    const dir = join(scratchFolder(), 'kbmapi');
    chmodSync(dirname(dir), 0o755);
    mkdirSync(dir, 0o700);
    chownSync(dir, SERVICE, SERVICE);
    const using =
      (runner) =>
      (...args) =>
        runner(process.execPath, [main, ...args, '--dir', dir], { cwd: home });
    await using(succeed)('init', '--operator-key', 'key.pub');
    return { dir, kbmapi: using(succeed), attempt: using(run), begin: using(start) };
  }

  it("leaves only the owner's files, and reads and writes root's own where it names them", async () => {
    const { dir, kbmapi, begin } = await server();
    const serving = begin('serve', '--listen', 'https://127.0.0.1:0');
    await serving.waitFor(/^listening on/m);
    expect(readFileSync(`/proc/${serving.child.pid}/status`, 'utf8')).toMatch(
      /^Uid:(\t4242){4}\nGid:(\t4242){4}\n.*\nGroups:\t4242 $/m,
    );
    await kbmapi('operator', 'add', 'second', '--key', 'second.pub');
    await kbmapi('cert', '--name', 'a.test');
    await kbmapi('backup', 'monday.backup');
    await kbmapi('rotate-master-key');
    const retired = readdirSync(dir).find((name) => name.endsWith('.retired'));
    renameSync(join(dir, retired), join(home, 'old.key'));
    await kbmapi('restore', 'monday.backup', '--master-key', 'old.key', '--yes');
    await kbmapi('scheduled-backup');
    await kbmapi('backup', `${dir}-backups/kept.backup`);
    chownSync(`${dir}-backups/kept.backup`, 0, 0);
    await kbmapi('restore', `${dir}-backups/kept.backup`, '--yes');
    expect(readdirSync(dir)).toContain('kbmapi.db-wal');
    expect([ownersIn(dir), ownersIn(`${dir}-backups`)]).toEqual([[SERVICE], [SERVICE]]);
    expect(lstatSync(join(home, 'monday.backup'))).toMatchObject({ uid: 0, mode: 0o100600, nlink: 1 });
    expect((await serving.stop()).code).toBe(0);
  });

  it('gives the owner a file that root has put there, but nothing that a link leads to', async () => {
    const { dir, kbmapi } = await server();
    const elsewhere = scratchFolder();
    for (const name of ['soft', 'hard']) writeFileSync(join(elsewhere, name), '');
    symlinkSync(join(elsewhere, 'soft'), join(dir, 'soft'));
    linkSync(join(elsewhere, 'hard'), join(dir, 'hard'));
    chownSync(join(dir, 'master.key'), 0, 0);
    expect((await kbmapi('backup', join(dir, 'a.backup'))).stderr).toContain(`Gave ${dir}/master.key`);
    expect([lstatSync(join(dir, 'master.key')).uid, ownersIn(elsewhere)]).toEqual([SERVICE, [0]]);
  });

  it("follows neither a link nor a setting to root's files", async () => {
    const { dir, attempt } = await server();
    const elsewhere = scratchFolder();
    const denied = { code: 1, stderr: expect.stringContaining('permission denied') };
    symlinkSync(elsewhere, join(dir, 'out'));
    expect(await attempt('backup', join(dir, 'out/a.backup'))).toMatchObject(denied);
    symlinkSync(elsewhere, `${dir}-backups`);
    expect(await attempt('scheduled-backup')).toMatchObject(denied);
    expect([readdirSync(elsewhere), ownersIn(elsewhere)]).toEqual([[], [0]]);
    renameSync(join(dir, 'master.key'), join(elsewhere, 'master.key'));
    writeFileSync(join(dir, 'settings.json'), JSON.stringify({ masterKey: join(elsewhere, 'master.key') }));
    expect(await attempt('backup', 'never.backup')).toMatchObject(denied);
    expect(existsSync(join(home, 'never.backup'))).toBe(false);
    chmodSync(dirname(dir), 0o700);
    expect((await attempt('fingerprint')).stderr).toContain('who cannot reach it');
  });
});
