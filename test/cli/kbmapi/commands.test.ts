// Through the real executable.
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { formatSshKey } from '../../../src/common/crypto/ssh-key.js';
import { readSettings } from '../../../src/server/settings.js';
import { signDateOnly, softwareCard, tokenSigner } from '../../support/api.js';
import { addOperator, authenticator, enrol, scriptToken } from '../../support/operators.js';
import { onEachEngine } from '../../support/postgres.js';
import { run, succeed, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { readServerFolder, serverFolder, startServerProcess, startTestServer } from '../../support/server.js';
import { signingKey } from '../../support/signing-keys.js';

const contentsOf = (dir) => readdirSync(dir).map((name) => readFileSync(join(dir, name), 'latin1'));

describe('kbmapi init', () => {
  it('makes a folder that serves under every name, and never overwrites it', async () => {
    const dir = join(scratchFolder(), 'new', 'server');
    const { stdout } = await succeed('kbmapi', [
      'init',
      '--dir',
      dir,
      '--name',
      'KBM.example.com',
      '--name',
      '192.0.2.7',
      '--json',
    ]);
    expect(JSON.parse(stdout)).toMatchObject({
      ca: join(dir, 'ca.pem'),
      operatorKey: join(dir, 'operator.key'),
    });
    const [ca, certificate] = ['ca.pem', 'server.pem'].map(
      (name) => new X509Certificate(readFileSync(join(dir, name))),
    );
    for (const name of ['kbm.example.com', 'localhost', hostname()])
      expect(certificate.checkHost(name)).toBeTruthy();
    for (const address of ['192.0.2.7', '127.0.0.1', '::1'])
      expect(certificate.checkIP(address)).toBeTruthy();
    for (const { validFrom, validTo } of [ca, certificate]) {
      expect(Date.parse(validFrom)).toBe(0);
      expect(new Date(validTo).getFullYear() - new Date().getFullYear()).toBeGreaterThan(40);
    }
    const readable = readdirSync(dir).filter((name) => statSync(join(dir, name)).mode & 0o077);
    expect(readable.filter((name) => !/\.(pem|pub)$/.test(name))).toEqual([]);
    const before = contentsOf(dir);
    expect(await run('kbmapi', ['init', '--dir', dir])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('never overwrites'),
    });
    expect(contentsOf(dir)).toEqual(before);
    await (await startTestServer({ folder: await readServerFolder(dir) })).addConfiguration();
  });

  it("takes an operator's own key, as Windows saves it", async () => {
    const [key, file, dir] = [signingKey('ed25519'), join(scratchFolder(), 'key.pub'), scratchFolder()];
    writeFileSync(file, `\ufeff${formatSshKey(key)} ops-safe\r\n`, 'utf16le');
    await succeed('kbmapi', ['init', '--dir', dir, '--operator-key', file]);
    expect(readdirSync(dir)).not.toContain('operator.key');
    await (await startTestServer({ folder: await readServerFolder(dir, key) })).addConfiguration();
  });

  it('leaves nothing behind when it fails, and does not print a password', async () => {
    const dir = scratchFolder();
    const database = `postgres://kbm:hunter2@localhost/kbm?host=${dir}`;
    const { code, stderr } = await run('kbmapi', ['init', '--dir', dir, '--database', database]);
    expect([code, readdirSync(dir)]).toEqual([1, []]);
    expect(stderr).toContain('cannot connect');
    expect(stderr).not.toContain('hunter2');
    expect((await run('kbmapi', ['init', '--dir', dir, '--name', 'https://kbm:8443'])).code).toBe(2);
  });
});

describe('settings', () => {
  it('come from the file, the environment and flags, in that order', async () => {
    const dir = scratchFolder();
    writeFileSync(
      join(dir, 'settings.json'),
      '{"historyDuration": 3, "recoveryTokenDuration": 3, "logLevel": "warn"}',
    );
    expect(await readSettings(dir)).toMatchObject({ historyDuration: 3 * 86_400, recoveryTokenDuration: 3 });
    const env = {
      KBMAPI_HISTORY_DURATION: '90s',
      KBMAPI_LOG_LEVEL: 'error',
      KBMAPI_ATTESTATION_REQUIRED: 'true',
    };
    expect(await readSettings(dir, { env, flags: { logLevel: 'debug' } })).toMatchObject({
      historyDuration: 90,
      logLevel: 'debug',
      requireAttestation: true,
    });
    for (const [name, value] of [
      ['KBMAPI_TRUSTED_NETWORKS', '10.0.0.0/33'],
      ['KBMAPI_TRUSTED_NETWORKS', '10.0.0.0/'],
      ['KBMAPI_LISTEN', 'ftp://127.0.0.1'],
      ['KBMAPI_DATABASE', 'mysql://db/kbm'],
      ['KBMAPI_REQUEST_TIMEOUT', '0'],
    ]) {
      await expect(readSettings(dir, { env: { [name]: value } })).rejects.toThrow(`${name} must be`);
    }
  });

  it('that cannot work stop the server with the reason', async () => {
    const [server, other] = [await startTestServer(), await serverFolder()];
    const start = (settings) => startTestServer({ folder: server.folder, settings });
    await expect(start({ listen: server.url })).rejects.toThrow('the address is in use');
    await expect(start({ tlsKey: join(other.dir, 'server.key') })).rejects.toThrow('cannot use');
    await expect(readSettings(scratchFolder())).rejects.toThrow("is not a server's folder");
    const env = { KBMAPI_MASTER_KEY_FILE: join(other.dir, 'master.key') };
    const result = await run('kbmapi', ['serve', '--dir', server.dir, '--listen', 'https://127.0.0.1:0'], {
      env,
    });
    expect(result).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/^kbmapi: .* wrong master key.*\n.*\n$/),
    });
  });
});

/** A secret as text, and as any encoding of it would begin. */
function spellings(secret) {
  return [
    secret.toString('latin1'),
    secret.toString('hex'),
    ...['base64', 'base64url'].map((form) =>
      secret.subarray(0, secret.length - (secret.length % 3)).toString(form),
    ),
  ];
}

onEachEngine('kbmapi', (engine) => {
  it('leaves no secret in its database, a backup or the debug log', async () => {
    const server = await startServerProcess({ engine, env: { KBMAPI_LOG_LEVEL: 'debug' } });
    const kbmapi = (...args) => succeed('kbmapi', [...args, '--dir', server.dir]);
    await server.addConfiguration();
    const [old, deleted] = [await server.register(), await server.register()];
    const [next, refused] = [softwareCard(), softwareCard({ guid: deleted.guid })];
    const headers = await signDateOnly(old.signer, Date.now());
    await server.ok('GET', `${old.path}/pin`, { headers });
    const made = await server.ok('POST', `${old.path}/recovery-tokens`, { as: old.signer });
    await server.ok('GET', `${old.path}/recovery-tokens`, { as: old.signer });
    const replaced = await server.ok('POST', `${old.path}/replace`, {
      as: tokenSigner(made),
      body: next.body,
    });
    const text = JSON.stringify(refused.body);
    for (const body of [text, text.slice(0, -1), { ...refused.body, pubkeys: null }])
      await server.request('POST', `/pivtokens?pin=${refused.pin}`, { as: refused.signer, body });
    await server.asOperator('DELETE', deleted.path);
    const operator = await addOperator(server, 'admin');
    const [script, app] = [await scriptToken(server, operator), await enrol(server, operator)];
    const codes = [app.near(0), app.next(), app.wrong()];
    const offer = await server.ok('POST', '/operator/totp', { as: operator.signer, code: codes[1] });
    await server.request('PUT', '/operator/totp', { as: operator.signer, body: { code: codes[2] } });
    await kbmapi('rotate-master-key');
    await server.ok('GET', '/operator-tokens', { as: script.signer });
    const backup = join(scratchFolder(), 'backup');
    await kbmapi('backup', backup);
    expect(await run('kbmapi', ['restore', '--dir', server.dir, backup])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('--yes'),
    });
    expect(await kbmapi('restore', backup, '--yes')).toMatchObject({
      stdout: expect.stringContaining('Restored 1 card'),
      stderr: expect.stringContaining('the locks and policies set since the backup'),
    });
    expect((await server.ok('GET', `${next.path}/pin`, { as: next.signer })).pin).toBe(next.pin);

    const { store } = (await startTestServer({ folder: server.folder })).services;
    const rows = await store.snapshot(async (db) => {
      const all = [];
      for (const table of await store.tableNames(db))
        for await (const row of store.scan(db, table)) all.push(row);
      return JSON.stringify(all);
    });
    const files = engine === 'sqlite' ? [contentsOf(server.dir).join()] : [];
    const stopped = await server.stop();
    expect(stopped.code).toBe(0);
    const secrets = [
      ...[old, deleted, next, refused].map(({ pin }) => Buffer.from(pin)),
      ...[old.token, deleted.token, made, replaced.recovery_tokens[0]].map(({ token }) =>
        Buffer.from(token, 'base64'),
      ),
      ...[app, authenticator(server, offer.secret)].flatMap(({ secret, base32 }) => [
        secret,
        Buffer.from(base32),
      ]),
      Buffer.from(script.token.split(':')[2], 'hex'),
      Buffer.from(/signature="(.*)"/.exec(headers.authorization)[1], 'base64'),
    ];
    for (const haystack of [
      rows,
      ...files,
      readFileSync(backup, 'latin1'),
      stopped.stdout + stopped.stderr,
    ]) {
      expect(haystack).toContain(next.guid);
      expect(secrets.flatMap(spellings).filter((needle) => haystack.includes(needle))).toEqual([]);
      expect(haystack).not.toMatch(new RegExp(`["= ](${codes.join('|')})\\b`));
    }
  });

  it('has every acknowledged write after kill -9 under load', async () => {
    const server = await startServerProcess({ engine });
    await server.addConfiguration();
    const [cards, releases] = [[], []];
    async function write() {
      for (;;) {
        const card = await server.register();
        cards.push(card);
        const { status, headers } = await server.request('GET', `${card.path}/pin`, { as: card.signer });
        if (status === 200) releases.push(headers['request-id']);
      }
    }
    const writers = Array.from({ length: 8 }, () => write().catch((error) => error.code));
    await until(() => releases.length >= 30);
    expect((await server.stop('SIGKILL')).signal).toBe('SIGKILL');
    for (const code of await Promise.all(writers)) expect(code).toMatch(/^(ECONN|EPIPE)/);

    const restarted = await startTestServer({ folder: server.folder });
    const audited = (await restarted.audit('action=pin.release')).map(({ request_id }) => request_id);
    expect(audited).toEqual(expect.arrayContaining(releases));
    for (const card of cards) {
      expect((await restarted.ok('GET', `${card.path}/pin`, { as: card.signer })).pin).toBe(card.pin);
      expect(await restarted.ok('GET', `${card.path}/recovery-tokens`, { as: card.signer })).toEqual([
        card.token,
      ]);
    }
    expect((await restarted.asOperator('GET', '/audit/verify')).body.ok).toBe(true);
  });
});
