// Against psql, on a PostgreSQL of its own that has TLS and a port of 127.0.0.1.
import {
  chownSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { beforeAll, describe, expect, it } from 'vitest';
import { privateKeyPem } from '../../../src/server/admin/certificates.js';
import { readPostgresUrl } from '../../../src/server/store/postgres-url.js';
import { authority, certificate, serverCertificate } from '../../client/certificates.js';
import { afterFile } from '../../support/cleanup.js';
import { describeNeeding, ROOT } from '../../support/needs.js';
import { freePort } from '../../support/ports.js';
import { queryPostgres } from '../../support/postgres.js';
import { run, succeed, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { readServerFolder, serverFolder, startServerProcess } from '../../support/server.js';

const SCRIPT = join(ROOT, 'scripts/lib/postgres');
const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];
const PASSWORD = 'Zx9/Secret77?q@#% é';
const HBA = `local all all trust
  hostssl all tls 127.0.0.1/32 trust
  hostnossl all plain 127.0.0.1/32 trust
  hostssl all holder 127.0.0.1/32 cert
  host all secret,at 127.0.0.1/32 scram-sha-256
  host all kbm 127.0.0.1/32 trust\n`;
const WHO = `select concat_ws(' ', current_user, current_database(),
  case when ssl then 'tls' when inet_client_addr() is null then 'socket' else 'plain' end) as who
  from pg_stat_ssl where pid = pg_backend_pid()`;

describeNeeding(['postgres', 'psql'], 'a database URL', () => {
  let [folder, port, admin, home] = [];
  const file = (name) => join(folder, name);
  const at = (user, query = '', host = '127.0.0.1') => `postgres://${user}@${host}:${port}/postgres?${query}`;

  async function ours(url, env = {}) {
    const pool = new pg.Pool({ Client: readPostgresUrl(url, { HOME: home, ...env }).Client });
    const who = await pool.query(WHO).then(
      ({ rows }) => rows[0].who,
      () => 'refused',
    );
    await pool.end();
    return who;
  }

  async function expectAsPsql(url, env = {}) {
    const { code, stdout } = await run('psql', ['-XAtw', '-c', WHO, url], { env: { HOME: home, ...env } });
    const theirs = code === 0 ? stdout.trim() : 'refused';
    expect(await ours(url, env), `${url} ${JSON.stringify(env)}`).toBe(theirs);
    return theirs;
  }

  async function setTls(state) {
    await queryPostgres(admin, `alter system set ssl = ${state}`);
    await queryPostgres(admin, 'select pg_reload_conf()');
    await until(async () => (await queryPostgres(admin, 'show ssl')).rows[0].ssl === state);
  }

  beforeAll(async () => {
    [port, home] = [await freePort(), scratchFolder()];
    const { stdout } = await succeed(SCRIPT, ['start'], { env: { KBM_TEST_POSTGRES_PORT: String(port) } });
    [, admin, folder] = /='(.*)' \w+='(.*)'/.exec(stdout);
    afterFile(() => run(SCRIPT, ['stop', folder]));
    const ca = await authority();
    const [server, holder] = [
      await serverCertificate({ issuer: ca }),
      await certificate({ issuer: ca, name: 'holder' }),
    ];
    const files = {
      'ca.pem': ca.pem,
      'other.pem': (await authority()).pem,
      'holder.pem': holder.pem,
      'holder.key': privateKeyPem(holder.key),
      'locked.key': holder.key.export({
        type: 'pkcs8',
        format: 'pem',
        cipher: 'aes-128-cbc',
        passphrase: 'open',
      }),
      'data/server.crt': server.pem,
      'data/server.key': privateKeyPem(server.key),
      'data/pg_hba.conf': HBA,
    };
    const { uid, gid } = statSync(folder);
    for (const [name, text] of Object.entries(files)) {
      writeFileSync(file(name), text, { mode: name.endsWith('.key') ? 0o600 : 0o644 });
      if (name.startsWith('data/')) chownSync(file(name), uid, gid);
    }
    await queryPostgres(
      admin,
      `create user tls; create user plain; create user holder; create user at password 'p@ss';
       create user secret password '${PASSWORD}'`,
    );
    await queryPostgres(admin, 'create database "a b"');
    await queryPostgres(admin, `alter system set ssl_ca_file = '${file('ca.pem')}'`);
    await setTls('on');
  });

  it.each(MODES)('with sslmode=%s does what psql does', async (mode) => {
    const root = (name) => `sslmode=${mode}&sslrootcert=${file(name)}`;
    const outcomes = [];
    for (const url of [
      ...['kbm', 'tls', 'plain'].map((user) => at(user, `sslmode=${mode}`)),
      at('kbm', root('ca.pem')),
      at('kbm', root('other.pem')),
      // The certificate does not have this name.
      at('kbm', root('ca.pem'), 'localhost'),
      at('kbm', `sslmode=${mode}&host=${folder}`),
    ])
      outcomes.push(await expectAsPsql(url));
    expect(outcomes).toContain(`kbm postgres ${['disable', 'allow'].includes(mode) ? 'plain' : 'tls'}`);
  });

  it('does what psql does when the server loses TLS, even within one pool', async () => {
    const pool = new pg.Pool({ Client: readPostgresUrl(at('kbm'), {}).Client, maxUses: 1 });
    expect((await pool.query(WHO)).rows[0].who).toContain('tls');
    await setTls('off');
    try {
      expect((await pool.query(WHO)).rows[0].who).toContain('plain');
      for (const mode of MODES)
        await expectAsPsql(at('kbm', `sslmode=${mode}&sslrootcert=${file('ca.pem')}`));
    } finally {
      await Promise.all([pool.end(), setTls('on')]);
    }
  });

  it('takes escapes, sockets, client certificates, variables and default files as psql does', async () => {
    const holder = `sslcert=${file('holder.pem')}&sslkey=`;
    for (const [url, env] of [
      [at(`secret:${encodeURIComponent(PASSWORD)}`)],
      [at('secret', `password=${encodeURIComponent(PASSWORD)}`)],
      [`postgresql://kbm@${encodeURIComponent(folder)}:${port}/a%20b`],
      [`postgres:///postgres?host=${folder}&port=${port}&user=tls&connect_timeout=30`],
      ['postgres://', { PGHOST: '127.0.0.1', PGPORT: String(port), PGUSER: 'tls', PGDATABASE: 'a b' }],
      [at('kbm', 'ssl=true')],
      [at('kbm', 'sslmode=require'), { PGSSLMODE: 'disable' }],
      [at('kbm'), { PGSSLMODE: 'verify-full', PGSSLROOTCERT: file('ca.pem') }],
      [at('holder', holder + file('holder.key'))],
      [at('holder', `${holder + file('locked.key')}&sslpassword=open`)],
      [at('holder'), { PGSSLCERT: file('holder.pem'), PGSSLKEY: file('holder.key') }],
    ])
      expect(await expectAsPsql(url, env), url).not.toBe('refused');
    const HOME = scratchFolder();
    mkdirSync(join(HOME, '.postgresql'));
    writeFileSync(join(HOME, '.postgresql/root.crt'), readFileSync(file('other.pem')));
    for (const [url, env] of [
      [at('holder')],
      [at('secret:wrong')],
      [at('tls'), { PGSSLMODE: 'disable' }],
      [at('kbm', 'sslmode=require'), { HOME }],
    ])
      expect(await expectAsPsql(url, env), url).toBe('refused');
  });

  it('still connects in the forms that only pg has', async () => {
    expect(await ours(at('at:p@ss'))).toBe('at postgres tls');
    expect(await ours(`postgres:///postgres?user=plain&port=${port}`)).toBe('plain postgres plain');
    expect(await ours(at('kbm', 'sslmode=no-verify&statement_timeout=9000'))).toBe('kbm postgres tls');
    expect(await ours(at('kbm', 'ssl=0&dbname=ignored'))).toBe('kbm postgres plain');
    expect(await ours(at('kbm', `sslmode=requre&sslrootcert=${file('ca.pem')}`))).toBe('kbm postgres tls');
    expect(await ours(at('kbm', 'sslmode=requre'))).toBe('refused');
    expect(await ours(at('kbm', `sslmode=require&sslrootcert=${file('absent.pem')}`))).toBe('refused');
  });

  it('that is stored is served with warnings, where a new one is refused', async () => {
    const dir = join(scratchFolder(), 'server');
    const init = (url) => run('kbmapi', ['init', '--dir', dir, '--database', url], { env: { HOME: home } });
    const stored = at('kbm', 'sslmode=require&target_session_attrs=read-write');
    expect(await init(stored)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('"target_session_attrs"'),
    });
    expect((await init(at('kbm', 'sslmode=require'))).code).toBe(0);
    writeFileSync(join(dir, 'settings.json'), JSON.stringify({ database: stored }));
    const server = await startServerProcess({ folder: await readServerFolder(dir), env: { HOME: home } });
    await server.addConfiguration();
    const { stderr } = await server.stop();
    expect(stderr).toMatch(/"warn".*target_session_attrs[^]*"warn".*does not have its certificate verified/);
  });

  it("keeps a stray password out of PostgreSQL's own errors", async () => {
    const { dir } = await serverFolder();
    for (const url of [
      `postgres://kbm@127.0.0.1:${port}/postgres&password=Secret77`,
      `postgres://127.0.0.1:${port}/Secret77?user=kbm&q@127.0.0.1/kbm`,
      at('kbm%3ASecret77'),
      at('secret:Secret77'),
    ]) {
      const { code, stderr } = await run('kbmapi', ['backup', '--dir', dir, `${dir}/b`], {
        env: { KBMAPI_DATABASE: url },
      });
      expect([code, stderr]).toEqual([1, expect.stringContaining('cannot connect')]);
      expect(stderr).not.toContain('Secret77');
    }
  });
});

describe('reading a database URL', () => {
  const read = (rest, env = {}) => readPostgresUrl(`postgres://${rest}`, env);

  it.each([
    ['a,b/kbm'],
    ['u:p@a:1,b:2/kbm'],
    ['[::1]:1,[::1]:2/kbm'],
    ['/kbm?host=a,b'],
    ['/kbm', { PGHOST: 'a,b' }],
  ])('refuses the several hosts of %s', (rest, env = {}) =>
    expect(() => read(rest, env)).toThrow('several hosts'),
  );

  it.each([
    ['db/kbm?sslmod=require', '"sslmod"'],
    ['db/kbm?sslmode=requre', '"sslmode"'],
    ['db/kbm?ssl=false', '"ssl"'],
    ['db/kbm?channel_binding=require', '"channel_binding"'],
    ['db/?dbname=kbm', '"dbname"'],
    ['db/kbm?password=a&Secret77=b', 'number 2'],
    ['db/kbm?password=a+b', 'a +'],
    ['db/kbm?password=a#b', 'a #'],
    ['db/a%2Fb', 'not decoded'],
    ['u:1/Secret77@db/kbm', 'part of a password'],
    ['db/kbm', 'PGSERVICE', { PGSERVICE: 'kbm' }],
    ['db/kbm', 'PGSSLROOTCERT', { PGSSLROOTCERT: '/nonexistent' }],
  ])('finds fault with %s: %s', (rest, fault, env = {}) => {
    expect(read(rest, env).faults).toEqual([expect.stringContaining(fault)]);
  });

  it('leaves a password alone that looks like a parameter', () => {
    expect(new (read('db/kbm?password=a?ssl').Client)().password).toBe('a?ssl');
  });

  it('finds no fault with a sound one, and warns only where less is checked than before', () => {
    const sound = read('u:a,b%2F@db/kbm?sslmode=verify-full&target_session_attrs=any&options=-c+a%3Db');
    expect(sound).toMatchObject({ name: 'PostgreSQL database "kbm"', faults: [], warnings: [] });
    const warns = (query) => read(`db/kbm?${query}`).warnings.length > 0;
    const weaker = [
      'sslmode=prefer',
      'sslmode=require',
      'ssl=true',
      'sslrootcert=/a',
      'sslmode=verify-ca&sslrootcert=/a',
    ];
    const same = [
      '',
      'sslmode=disable',
      'sslmode=verify-ca',
      'sslmode=require&uselibpqcompat=true',
      'sslmode=require&host=/a',
    ];
    expect([...weaker, ...same].filter(warns)).toEqual(weaker);
  });
});

describe('a password', () => {
  it.each([
    ['init --database', 'postgres://kbm:Zx9/Secret77?q@127.0.0.1/kbm'],
    ['init --database', 'postgres://kbm:Zx9#Secret77@127.0.0.1/kbm'],
    ['init --database', 'postgres://kbm:Zx9@localhost/Secret77@127.0.0.1/kbm'],
    ['init --database', 'host=127.0.0.1 password=Secret77'],
    ['init --database', 'postgres:/kbm:Zx9/Secret77@127.0.0.1/kbm'],
    ['init --database', 'kbm:Secret77@127.0.0.1/kbm'],
    ['init --database host=127.0.0.1', 'password=Secret77'],
    ['init --database postgres://kbm:Zx9', 'Secret77'],
    ['backup', 'postgres://kbm:Secret77@127.0.0.1/kbm'],
  ])('is not printed by kbmapi %s %s', async (command, last) => {
    const [cwd, env] = [scratchFolder(), { PGPORT: String(await freePort()) }];
    const { code, stdout, stderr } = await run('kbmapi', [...command.split(' '), last, '--dir', 'server'], {
      cwd,
      env,
    });
    expect(code).toBeGreaterThan(0);
    expect(stdout + stderr).not.toMatch(/Zx9|Secret77/i);
    expect(readdirSync(cwd)).toEqual([]);
  });

  it("is not suspected in a backup's name", async () => {
    const { dir } = await serverFolder();
    expect((await run('kbmapi', ['backup', '--dir', dir, `${dir}/10:00@db.backup`])).code).toBe(0);
  });

  it("is not logged when it has become a SQLite file's name, which goes on working", async () => {
    const folder = await serverFolder();
    const database = join(folder.dir, 'host=db password=Secret77');
    renameSync(join(folder.dir, 'kbmapi.db'), database);
    const { stderr } = await (
      await startServerProcess({ folder, env: { KBMAPI_DATABASE: database } })
    ).stop();
    expect(stderr).toContain('is a SQLite file');
    expect(stderr).not.toContain('Secret77');
  });
});
