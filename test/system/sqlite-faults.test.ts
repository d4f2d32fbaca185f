// The real server, while its SQLite file is moved or its disk is full.
import { readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { softwareCard } from '../support/api.js';
import { describeNeeding } from '../support/needs.js';
import { executable, run, start, succeed, until } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder, startServerProcess } from '../support/server.js';

const statusOf = async (server, path) => (await server.request('GET', path)).status;
const registration = (server, { signer, body } = softwareCard()) =>
  server.request('POST', '/pivtokens', { as: signer, body });

async function serverWithCard(options) {
  const server = await startServerProcess(options);
  await server.addConfiguration();
  return { server, card: await server.register() };
}

describe('a file that is moved aside under a running server', () => {
  it.each([
    ['with its journal', ['', '-wal', '-shm']],
    ['alone', ['']],
  ])('%s, and then restored, has nothing more acknowledged into it', async (_, ends) => {
    const { server, card } = await serverWithCard();
    const backup = join(scratchFolder(), 'backup');
    await succeed('kbmapi', ['backup', '--dir', server.dir, backup]);
    for (const end of ends)
      renameSync(join(server.dir, `kbmapi.db${end}`), join(server.dir, `aside.db${end}`));
    await succeed('kbmapi', ['restore', '--dir', server.dir, backup]);

    expect((await registration(server)).status).toBe(503);
    expect(await statusOf(server, '/ready')).toBe(503);
    await server.process.waitFor(/kbmapi.db has been moved, replaced or deleted.*restart the server/);
    const next = await startServerProcess({ folder: server.folder });
    const later = await next.register();
    // The old server's end must not take the new journal with it.
    expect((await server.stop()).code).toBe(0);
    await next.stop('SIGKILL');
    const last = await startServerProcess({ folder: server.folder });
    for (const each of [card, later]) expect((await releaseOf(last).pin(each)).body.pin).toBe(each.pin);
    const oldJournals = readdirSync(server.dir).filter((name) => /-wal.*\.old$|^aside.*-wal$/.test(name));
    expect(oldJournals).toHaveLength(1);
  });

  it.each(['kbmapi.db', 'kbmapi.db-wal'])('is used again once %s is put back', async (name) => {
    const { server, card } = await serverWithCard();
    const [path, aside] = [join(server.dir, name), join(server.dir, 'aside')];
    renameSync(path, aside);
    expect((await releaseOf(server).pin(card)).status).toBe(503);
    renameSync(aside, path);
    expect((await releaseOf(server).pin(card)).body.pin).toBe(card.pin);
  });
});

it('calls a damaged file damaged', async () => {
  const { dir } = await serverFolder();
  writeFileSync(join(dir, 'kbmapi.db'), 'no database '.repeat(1000));
  const { code, stderr } = await run('kbmapi', ['serve', '--dir', dir, '--listen', '127.0.0.1:0']);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/It is damaged.*kbmapi restore/)]);
});

describeNeeding(['unshare', 'nsenter'], 'a full disk', () => {
  /** A copy of the folder's database on a small file system, which only programs run `under` it can see. */
  async function smallDisk({ dir }) {
    const mount = scratchFolder();
    const script = 'mount -t tmpfs -o size=8m tmpfs "$1" && cp "$2" "$1" && echo mounted && exec cat';
    const holder = start('unshare', ['-rm', 'sh', '-c', script, 'sh', mount, join(dir, 'kbmapi.db')], {
      input: null,
    });
    await holder.waitFor(/mounted/);
    const filler = `/proc/${holder.child.pid}/root${mount}/filler`;
    return {
      under: ['nsenter', '--preserve-credentials', '-U', '-m', '-t', String(holder.child.pid)],
      env: { KBMAPI_DATABASE: join(mount, 'kbmapi.db') },
      fill: () => expect(() => writeFileSync(filler, Buffer.alloc(9 << 20))).toThrow('ENOSPC'),
      free: () => rmSync(filler),
    };
  }

  it('makes the server unready whenever a PIN would fail, until there is room again', async () => {
    const folder = await serverFolder();
    const { under, env, ...disk } = await smallDisk(folder);
    const { server, card } = await serverWithCard({ folder, under, env });
    const pin = () => releaseOf(server).pin(card);
    expect(await statusOf(server, '/ready')).toBe(200);
    disk.fill();
    await until(async () => (await pin()).status >= 500);
    expect(await statusOf(server, '/ready')).toBe(503);
    await server.process.waitFor(/disk is full/);
    disk.free();
    expect(await statusOf(server, '/ready')).toBe(200);
    expect((await pin()).body.pin).toBe(card.pin);
    expect(await server.ok('GET', '/audit/verify', { as: server.operator })).toMatchObject({ ok: true });
  });

  it('is not called damage at start', async () => {
    const folder = await serverFolder();
    const { under, env, ...disk } = await smallDisk(folder);
    disk.fill();
    const command = [executable('kbmapi'), 'serve', '--dir', folder.dir, '--listen', '127.0.0.1:0'];
    const { code, stderr } = await run(under[0], [...under.slice(1), ...command], { env });
    expect([code, stderr]).toEqual([1, expect.stringContaining('the disk is full')]);
    expect(stderr).not.toMatch(/damage|restore/);
    disk.free();
    expect(await statusOf(await startServerProcess({ folder, under, env }), '/ready')).toBe(200);
  });
});
