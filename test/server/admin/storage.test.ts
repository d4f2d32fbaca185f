import { randomBytes } from 'node:crypto';
import { copyFileSync, cpSync, existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sql } from 'kysely';
import { describe, expect, it } from 'vitest';
import { systemClock } from '../../../src/common/clock.js';
import { backUp } from '../../../src/server/admin/backup.js';
import { initServer } from '../../../src/server/admin/init.js';
import { restore } from '../../../src/server/admin/restore.js';
import { rotateMasterKey } from '../../../src/server/admin/rotate-master-key.js';
import { formatMasterKey } from '../../../src/server/domain/ledger/master-keys.js';
import { readSettings } from '../../../src/server/settings.js';
import { softwareCard, tokenSigner } from '../../support/api.js';
import { describeNeeding } from '../../support/needs.js';
import { addOperator, authenticator, enrol, scriptToken } from '../../support/operators.js';
import { onEachEngine, queryPostgres } from '../../support/postgres.js';
import { until } from '../../support/processes.js';
import { releaseOf } from '../../support/release.js';
import { scratchFolder } from '../../support/scratch.js';
import { serverFolder, startReadyServer, startTestServer } from '../../support/server.js';

const system = { clock: systemClock, random: randomBytes };
const adminOf = async ({ dir }) => ({ ...system, settings: await readSettings(dir) });
const keyOf = ({ dir }) => join(dir, 'master.key');
const pinAt = async (server, card) =>
  (await server.request('GET', `${card.path}/pin`, { as: card.signer })).body.pin;
const restoreTo = async (folder, path, request = {}) =>
  restore(await adminOf(folder), { path, confirmOverwrite: async () => {}, ...request });

async function backUpTo(folder) {
  const path = join(scratchFolder(), 'backup');
  await backUp(await adminOf(folder), path);
  return path;
}

/** A server with a live card, one in the history, and an operator with a token who is changing authenticators. */
async function stockedServer(engine) {
  const server = await startReadyServer({ engine });
  const [live, deleted] = [await server.register(), await server.register()];
  await server.asOperator('DELETE', deleted.path);
  const operator = await addOperator(server, 'viewer');
  const [script, app] = [await scriptToken(server, operator), await enrol(server, operator)];
  const offer = await server.ok('POST', '/operator/totp', { as: operator.signer, code: app.next() });
  /** Every kind of sealed value opens, and the audit chain holds. It uses the cards up. */
  async function expectIntactAt(at) {
    const as = server.operator;
    await at.ok('POST', `${deleted.path}/restore`, { as });
    for (const card of [live, deleted]) {
      expect(await pinAt(at, card)).toBe(card.pin);
      await at.ok('POST', `${card.path}/replace`, { as: tokenSigner(card.token), body: softwareCard().body });
    }
    // To a code that has not been used.
    at.clock.advance(30_000);
    await at.ok('PUT', '/operator/totp', {
      as: operator.signer,
      code: authenticator(at, app.base32).near(1),
      body: { code: authenticator(at, offer.secret).next() },
    });
    expect((await at.ok('GET', '/audit/verify', { as: script.signer })).ok).toBe(true);
  }
  return { ...server, live, expectIntactAt };
}

onEachEngine('storage', (engine) => {
  it('does not start with a master key that is missing, damaged or wrong', async () => {
    const folder = await serverFolder({ engine });
    const right = readFileSync(keyOf(folder), 'utf8');
    rmSync(keyOf(folder));
    await expect(startTestServer({ folder })).rejects.toThrow(/master key .* is missing/);
    for (const [text, message] of [
      [right.slice(0, -9), 'is damaged'],
      [formatMasterKey(randomBytes(32)), 'is the wrong master key'],
    ]) {
      writeFileSync(keyOf(folder), text);
      await expect(startTestServer({ folder })).rejects.toThrow(message);
    }
    writeFileSync(keyOf(folder), `\ufeff${right.replace('\n', '\r\n')}`, 'utf16le');
    expect((await (await startTestServer({ folder })).request('GET', '/ready')).status).toBe(200);
  });

  it('does not start on the database of a newer release', async () => {
    const server = await startTestServer({ engine });
    await server.services.store.writer
      .transaction()
      .execute((db) => sql`insert into migrations values ('999-later')`.execute(db));
    await expect(startTestServer({ folder: server.folder })).rejects.toThrow('newer kbm');
  });

  it('rotates the master key under a busy server, after which the old key is of no use', async () => {
    const server = await stockedServer(engine);
    const { sealed_pin } = await server.services.store.reader
      .selectFrom('cards')
      .selectAll()
      .executeTakeFirst();
    const file = () =>
      ['', '-wal'].map((end) => readFileSync(join(server.dir, `kbmapi.db${end}`), 'latin1')).join();
    if (engine === 'sqlite') expect(file()).toContain(sealed_pin);
    let rotation;
    const rotating = rotateMasterKey(await adminOf(server)).then((result) => (rotation = result));
    const cards = [];
    while (!rotation) cards.push(await server.register());
    await rotating;
    if (engine === 'sqlite') expect(file()).not.toContain(sealed_pin);
    for (const card of cards) expect(await pinAt(server, card)).toBe(card.pin);
    await server.expectIntactAt(server);
    renameSync(rotation.retired, keyOf(server));
    await expect(startTestServer({ folder: server.folder })).rejects.toThrow('wrong master key');
  });

  it('survives a rotation that is cut before or after its commit, and finishes it when run again', async () => {
    const server = await stockedServer(engine);
    const [admin, key] = [await adminOf(server), keyOf(server)];
    const restarted = () => startTestServer({ folder: server.folder });
    const { keyId } = await rotateMasterKey(admin, { prepare: true });
    expect(await pinAt(await restarted(), server.live)).toBe(server.live.pin);
    const { retired, ...rotation } = await rotateMasterKey(admin);
    expect(rotation).toMatchObject({ outcome: 'rotated', keyId });
    // The files as they are between the commit and the rename.
    renameSync(key, `${key}.next`);
    renameSync(retired, key);
    expect(await pinAt(await restarted(), server.live)).toBe(server.live.pin);
    await expect(rotateMasterKey(admin, { prepare: true })).rejects.toThrow('has not been finished');
    expect(await rotateMasterKey(admin)).toMatchObject({ outcome: 'finished', keyId });
    expect(existsSync(`${key}.next`)).toBe(false);
    await server.expectIntactAt(await restarted());
  });

  it('holds a server with another folder at 503 until it has the new key', async () => {
    const server = await stockedServer(engine);
    const folder = { ...server.folder, dir: scratchFolder() };
    cpSync(server.dir, folder.dir, { recursive: true, filter: (path) => !path.includes('kbmapi.db') });
    const other = await startTestServer({
      folder,
      settings: { database: server.services.settings.database },
    });
    await rotateMasterKey(await adminOf(server));
    const card = softwareCard();
    expect((await other.request('POST', '/pivtokens', { as: card.signer, body: card.body })).status).toBe(
      503,
    );
    expect((await other.request('GET', '/ready')).status).toBe(503);
    copyFileSync(keyOf(server), keyOf(folder));
    await server.expectIntactAt(other);
  });

  it('keeps stricter policies through a restore, and revives no approval', async () => {
    const server = await startReadyServer({ engine });
    const release = releaseOf(server);
    const [locked, removed, free] = [
      await server.register(),
      await server.register(),
      await server.register(),
    ];
    const approved = await release.cardUnder('approval');
    const id = await release.ask(approved);
    await release.decide(id, 'ACCEPTED');
    const backup = await backUpTo(server);
    await release.setPolicy(approved, 'auto');
    const later = await server.register();
    for (const card of [locked, removed, later]) await release.setPolicy(card, 'locked');
    await server.asOperator('DELETE', removed.path);

    expect(await restoreTo(server, backup)).toMatchObject({ cards: 4, policiesKept: 2 });
    for (const card of [locked, removed]) expect((await release.pin(card)).body.code).toBe('CardLocked');
    await expect(server.register(later)).rejects.toThrow('CardLocked');
    expect(await release.stateOf(id)).toBe('EXPIRED');
    expect((await release.pin(approved)).body.code).toBe('ApprovalRequired');
    expect(await pinAt(server, free)).toBe(free.pin);
    expect((await server.asOperator('GET', '/audit/verify')).body.ok).toBe(true);
  });

  it('goes back to a backup from before a rotation, once that is confirmed', async () => {
    const server = await stockedServer(engine);
    const backup = await backUpTo(server);
    expect(await backUp(await adminOf(server), backup)).toMatchObject({ changed: false });
    const later = await server.register();
    await expect(backUp(await adminOf(server), backup)).rejects.toThrow('already exists');
    await rotateMasterKey(await adminOf(server));
    const confirmOverwrite = () => Promise.reject(new Error('cancelled'));
    await expect(restoreTo(server, backup, { confirmOverwrite })).rejects.toThrow('cancelled');
    expect(await pinAt(server, later)).toBe(later.pin);
    expect(await restoreTo(server, backup)).toMatchObject({ cards: 1 });
    expect(await pinAt(server, later)).toBeUndefined();
    await server.expectIntactAt(server);
  });
});

describe('a restore', () => {
  it('refuses a backup that is cut short, changed or none, and changes nothing', async () => {
    const server = await stockedServer('sqlite');
    const backup = await backUpTo(server);
    const later = await server.register();
    const text = readFileSync(backup, 'utf8');
    for (const [damaged, reason] of [
      [text.replace(/\{"mac".*/, ''), 'cut short'],
      [text.slice(0, -20), 'cannot be read'],
      [text.replace('"admin"', '"other"'), 'has been changed'],
      [`${text}[1]\n`, 'cannot be read'],
      ['', 'not made by'],
      [text.replace('"version":1', '"version":2'), 'newer kbm'],
    ]) {
      writeFileSync(backup, damaged);
      await expect(restoreTo(server, backup)).rejects.toThrow(reason);
    }
    expect(await pinAt(server, later)).toBe(later.pin);
    writeFileSync(backup, `\ufeff${text.replaceAll('\n', '\r\n')}`);
    expect(await restoreTo(server, backup)).toMatchObject({ cards: 1 });
  });

  it('brings back a lost SQLite file, which the server does not quietly make anew', async () => {
    const server = await stockedServer('sqlite');
    const backup = await backUpTo(server);
    await server.stop();
    rmSync(join(server.dir, 'kbmapi.db'));
    await expect(startTestServer({ folder: server.folder })).rejects.toThrow('no such file');
    expect((await restoreTo(server, backup, { confirmOverwrite: undefined })).policiesKept).toBeNull();
    await server.expectIntactAt(await startTestServer({ folder: server.folder }));
  });
});

describeNeeding(['postgres'], 'PostgreSQL', () => {
  it('takes a backup from SQLite and gives one back, each under its own master key', async () => {
    const server = await stockedServer('sqlite');
    const [middle, last] = [await serverFolder({ engine: 'postgres' }), await serverFolder()];
    const backup = await backUpTo(server);
    await expect(restoreTo(middle, backup)).rejects.toThrow('is not the master key');
    await restoreTo(middle, backup, { masterKey: keyOf(server) });
    await restoreTo(last, await backUpTo(middle), { masterKey: keyOf(middle) });
    await server.expectIntactAt(await startTestServer({ folder: last }));
  });

  it('is not initialised twice, and the second folder is left empty', async () => {
    const { database } = await readSettings((await serverFolder({ engine: 'postgres' })).dir);
    const dir = scratchFolder();
    await expect(initServer({ ...system, dir, names: [], flags: { database } })).rejects.toThrow(
      'is not empty',
    );
    expect(existsSync(keyOf({ dir }))).toBe(false);
  });

  it('is reconnected to after it drops the connections', async () => {
    const folder = await serverFolder({ engine: 'postgres' });
    const name = `test_${randomBytes(8).toString('hex')}`;
    const database = `${(await readSettings(folder.dir)).database}&application_name=${name}`;
    const server = await startReadyServer({ folder, settings: { database } });
    const card = await server.register();
    const drop = `select pg_terminate_backend(pid, 60000) from pg_stat_activity where application_name = '${name}'`;
    expect((await queryPostgres(process.env.KBM_TEST_POSTGRES, drop)).rowCount).toBeGreaterThan(1);
    expect(await until(() => pinAt(server, card))).toBe(card.pin);
  });
});
