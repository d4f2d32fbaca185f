// Through the real executable.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import {
  appendFileSync,
  chownSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { privateKeyPem } from '../../../src/server/admin/certificates.js';
import { authority, DAY, serverCertificate } from '../../client/certificates.js';
import { executable, run, succeed } from '../../support/processes.js';
import { movableClock, serverFolder, startServerProcess, startTestServer } from '../../support/server.js';
import { signingKey } from '../../support/signing-keys.js';
import { nodeCommands } from '../../support/site.js';

const cert = ({ dir }, ...args) => run('kbmapi', ['cert', '--dir', dir, ...args]);
const certJson = async (...args) => JSON.parse((await cert(...args, '--json')).stdout);
const read = ({ dir }, name) => readFileSync(join(dir, name), 'latin1');
const write = ({ dir }, name, text) => writeFileSync(join(dir, name), text);
const contentsOf = (folder) =>
  Object.fromEntries(readdirSync(folder.dir).map((name) => [name, read(folder, name)]));
const healthAs = (server, servername) => server.request('GET', '/health', { servername, agent: false });

function install(folder, leaf, ca) {
  write(folder, 'server.pem', leaf.chain);
  write(folder, 'server.key', privateKeyPem(leaf.key));
  write(folder, 'ca.pem', ca.pem);
}

/** The log line in which the server says how the reload went. */
async function hangUp({ process }) {
  const outcomes = () => process.output().match(/(reloaded the|kept the old) certificate.*/g) ?? [];
  const before = outcomes().length;
  process.child.kill('SIGHUP');
  await process.waitFor(new RegExp(`((reloaded the|kept the old) certificate[^]*){${before + 1}}\n`));
  return outcomes().at(-1);
}

describe('kbmapi cert', () => {
  it('adds a name that a running server answers to after SIGHUP, and changes only one file', async () => {
    const server = await startServerProcess();
    const keysOf = () => ['server.key', 'ca.pem', 'ca.key'].map((name) => read(server, name));
    const before = keysOf();
    const first = await certJson(server, '--name', 'New.Example.com', '--name', '2001:DB8:0::1');
    expect(first).toMatchObject({ changed: true, added: ['new.example.com', '2001:db8::1'], removed: [] });
    expect(keysOf()).toEqual(before);
    expect(Date.parse(new X509Certificate(read(server, 'server.pem')).validFrom)).toBe(0);
    await expect(healthAs(server, 'new.example.com')).rejects.toThrow('does not match');
    expect(await hangUp(server)).toContain('reloaded');
    for (const name of ['new.example.com', 'localhost'])
      expect((await healthAs(server, name)).status).toBe(200);

    // A reload must not bring session tickets back.
    const socket = connect({
      port: new URL(server.url).port,
      host: '127.0.0.1',
      ca: server.ca,
      maxVersion: 'TLSv1.2',
    });
    await once(socket, 'secureConnect');
    expect(socket.getTLSTicket()).toBeUndefined();
    socket.destroy();

    const written = read(server, 'server.pem');
    expect(await certJson(server, '--name', '2001:db8::1')).toMatchObject({
      changed: false,
      names: first.names,
    });
    expect(await cert(server)).toMatchObject({ code: 0, stdout: expect.stringContaining('Nothing changed') });
    expect(read(server, 'server.pem')).toBe(written);
    await server.stop();
  });

  it('drops a name only when told to, and says what that costs', async () => {
    const folder = await serverFolder();
    expect((await cert(folder, '--name', 'a.test', '--remove-name', 'A.test')).code).toBe(2);
    expect((await cert(folder, '--remove-name', '::1')).stderr).toContain('only as ::1 will not boot');
    const { changed, names } = await certJson(folder, '--remove-name', '::1');
    expect([changed, names.includes('::1'), names.includes('localhost')]).toEqual([false, false, true]);
    expect((await cert(folder, ...names.flatMap((name) => ['--remove-name', name]))).code).toBe(2);
  });

  it('mends a lost key, a cut after writing a new one, and a lost certificate', async () => {
    const folder = await serverFolder();
    const serves = async () =>
      expect((await healthAs(await startTestServer({ folder }), 'localhost')).status).toBe(200);
    const old = read(folder, 'server.pem');
    rmSync(join(folder.dir, 'server.key'));
    expect(await certJson(folder)).toMatchObject({ changed: true });
    expect(statSync(join(folder.dir, 'server.key')).mode & 0o777).toBe(0o600);
    write(folder, 'server.pem', old);
    expect(await certJson(folder)).toMatchObject({ changed: true, added: [] });
    await serves();
    rmSync(join(folder.dir, 'server.pem'));
    expect((await cert(folder)).stderr).toContain('every name that nodes use');
    expect((await cert(folder, '--name', 'a.test')).code).toBe(0);
    await serves();
  });

  it("keeps the file's owner and mode, whatever the umask", async () => {
    const folder = await serverFolder();
    const path = join(folder.dir, 'server.pem');
    if (process.getuid() === 0) chownSync(path, 4242, 4242);
    const { uid, gid, mode } = statSync(path);
    await succeed('sh', [
      '-c',
      'umask 077; "$0" cert --dir "$1" --name a.test',
      executable('kbmapi'),
      folder.dir,
    ]);
    expect(statSync(path)).toMatchObject({ uid, gid, mode });
  });

  it.each([
    ['ca.key is missing', (folder) => rmSync(join(folder.dir, 'ca.key'))],
    ['is not the key of the CA', (folder) => write(folder, 'ca.key', privateKeyPem(signingKey()))],
    [
      'was not issued by kbmapi',
      async (folder) => write(folder, 'server.pem', (await serverCertificate({ name: 'KBMAPI server' })).pem),
    ],
    [
      'holds more than',
      (folder) => appendFileSync(join(folder.dir, 'server.pem'), read(folder, 'server.key')),
    ],
  ])('writes nothing, and says "%s"', async (reason, spoil) => {
    const folder = await serverFolder();
    await spoil(folder);
    const before = contentsOf(folder);
    expect(await cert(folder, '--name', 'a.test')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(reason),
    });
    expect(contentsOf(folder)).toEqual(before);
  });
});

describe('SIGHUP', () => {
  it('keeps the old certificate in place of a bad one', async () => {
    const server = await startServerProcess();
    const good = contentsOf(server);
    const root = await authority();
    const expired = await serverCertificate({ issuer: root, from: -9, to: -2 });
    for (const spoil of [
      () => write(server, 'server.pem', good['server.pem'].slice(0, 200)),
      () => write(server, 'server.key', privateKeyPem(signingKey())),
      () => write(server, 'server.key', privateKeyPem(signingKey('ed25519'))),
      () => rmSync(join(server.dir, 'server.key')),
      () => install(server, expired, root),
    ]) {
      spoil();
      expect(await hangUp(server)).toContain('kept the old');
      expect((await healthAs(server, 'localhost')).status).toBe(200);
      for (const name of ['server.pem', 'server.key', 'ca.pem']) write(server, name, good[name]);
    }
    expect(await hangUp(server)).toContain('reloaded');
    expect((await server.stop()).code).toBe(0);
  });
});

describe("a certificate's end", () => {
  it('is a metric, and is warned of as it nears, anywhere in the chain', async () => {
    const [folder, clock] = [await serverFolder(), movableClock()];
    const root = await authority({ to: 400 });
    const middle = await authority({ issuer: root, to: 40 });
    const unrelated = await authority({ to: 1 });
    install(folder, await serverCertificate({ issuer: middle, to: 90 }), { pem: unrelated.pem + root.pem });
    const server = await startTestServer({ folder: { ...folder, ca: root.pem }, clock });
    const { text } = await server.request('GET', '/metrics');
    const daysLeft = [
      ...text.matchAll(/^kbmapi_certificate_expiry_timestamp_seconds\{certificate="(\w+)"\} (\d+)/gm),
    ].map(([, role, end]) => [role, Math.round((end * 1000 - Date.now()) / DAY)]);
    expect(Object.fromEntries(daysLeft)).toEqual({ server: 90, intermediate: 40, ca: 400 });

    async function loggedAfter(days) {
      clock.advance(days * DAY);
      await server.runJobs('check-certificates');
      const lines = server.logs.splice(0).map((line) => JSON.parse(line));
      return lines
        .filter((line) => line.certificate)
        .map(({ certificate, msg }) => `${certificate} ${/expire./.exec(msg)}`);
    }
    expect(await loggedAfter(0)).toEqual([]);
    expect(await loggedAfter(15)).toEqual(['intermediate expires']);
    expect(await loggedAfter(250)).toEqual(['server expired', 'intermediate expired', 'ca expires']);
  });

  it('once past, is logged at start, and is not blamed on --ca by kbmctl or kbmadm', async () => {
    const [folder, root] = [await serverFolder(), await authority({ from: -9, to: 400 })];
    install(folder, await serverCertificate({ issuer: root, from: -9, to: -2 }), root);
    const server = await startServerProcess({ folder });
    await server.process.waitFor(/"level":"error".*the server's certificate expired at/);
    const node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    await node.newCardFile('node.card');
    for (const command of ['kbmctl pivtoken list', 'kbmadm provision']) {
      const { code, stderr } = await node.run(command);
      expect([code, stderr]).toEqual([
        1,
        expect.stringMatching(/has expired \(it ended on \d{4}-[^]*clock reads/),
      ]);
      expect(stderr).not.toContain('--ca');
    }
    await server.stop();
  });
});
