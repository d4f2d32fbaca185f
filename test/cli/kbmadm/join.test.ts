// Each node here has a settings file of its own, so systemd is never asked.
import { once } from 'node:events';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { runDaemonUnit } from '../../../src/agent/host/join.js';
import { normalizeFingerprint } from '../../../src/common/crypto/fingerprint.js';
import { fakeClock } from '../../support/faketime.js';
import { describeNeeding } from '../../support/needs.js';
import { succeed } from '../../support/processes.js';
import { startReadyServer, startTestServer } from '../../support/server.js';
import { nodeCommands } from '../../support/site.js';

const UUID = '15966912-8fad-41cd-bd82-abe6468354b5';
let server;
let other;

async function withFingerprint(each) {
  const { stdout } = await succeed('openssl', [
    'x509',
    '-in',
    each.caFile,
    '-noout',
    '-fingerprint',
    '-sha256',
  ]);
  return { ...each, fingerprint: stdout, pinned: [each.url, '--ca-fingerprint', stdout] };
}

function newNode(env = {}) {
  const node = nodeCommands({ KBM_CONFIG: 'kbm/kbmd.json', KBM_CN_UUID: '', ...env });
  const read = (name) => readFileSync(node.path(`kbm/${name}`), 'utf8');
  return {
    ...node,
    join: (...args) => node.run(['kbmadm', 'join', ...args]),
    stored: () => ({ ...JSON.parse(read('kbmd.json')), pem: read('ca.pem') }),
  };
}

const failure = (code, text) => ({ code, stderr: expect.stringContaining(text) });

describeNeeding(['openssl', 'faketime'], 'kbmadm join', () => {
  beforeAll(async () => {
    server = await withFingerprint(await startReadyServer());
    other = await withFingerprint(await startTestServer());
  });

  it('is all that a node needs in order to enrol, and changes nothing when repeated', async () => {
    const node = newNode();
    const card = await node.newCardFile('card');
    const first = await node.join(
      ...server.pinned,
      '--card',
      'virtual:card',
      '--cn-uuid',
      UUID.toUpperCase(),
      '--json',
    );
    expect(JSON.parse(first.stdout)).toMatchObject({ changed: true, kbmd: 'unmanaged' });
    expect(node.stored()).toEqual({
      url: [server.url],
      ca: 'ca.pem',
      card: `virtual:${card}`,
      cnUuid: UUID,
      pem: server.ca,
    });
    await node.succeed('kbmadm enroll file:key');
    const inodes = () => ['kbmd.json', 'ca.pem'].map((name) => statSync(node.path(`kbm/${name}`)).ino);
    const before = inodes();
    expect((await node.join(...server.pinned)).stdout).toContain('Nothing changed');
    expect(JSON.parse((await node.join(server.url, '--ca', server.caFile, '--json')).stdout).changed).toBe(
      false,
    );
    expect(inodes()).toEqual(before);
  });

  it('keeps other settings, and asks before it changes the CA', async () => {
    const node = newNode();
    await node.join(...server.pinned);
    writeFileSync(
      node.path('kbm/kbmd.json'),
      '\ufeff{"url": "old.test", "ca": "ca.pem", "bootTimeout": "9m",}\r\n',
    );
    expect((await node.join(...server.pinned)).code).toBe(0);
    expect(await node.join(...other.pinned)).toMatchObject(failure(1, 'Trust another'));
    expect(node.stored()).toMatchObject({ url: [server.url], pem: server.ca });
    await node.join(...other.pinned, '--yes');
    expect(node.stored()).toEqual({ url: [other.url], ca: 'ca.pem', bootTimeout: '9m', pem: other.ca });
  });

  it('takes a publicly trusted server with no CA', async () => {
    const node = newNode({ NODE_EXTRA_CA_CERTS: server.caFile });
    await node.join(...other.pinned);
    expect(await node.join(server.url)).toMatchObject(failure(1, 'Trust another'));
    await node.join(server.url, '--yes');
    expect(node.stored()).toEqual({ url: [server.url], pem: other.ca });
  });

  it('works in 1970', async () => {
    const node = newNode(fakeClock({ offset: 86_400_000 - Date.now() }).env);
    expect((await node.join(...server.pinned)).code).toBe(0);
  });

  it('writes nothing unless every server is verified', async () => {
    const node = newNode();
    for (const [args, code, text] of [
      [[server.url], 1, 'give --ca-fingerprint'],
      [[other.url, '--ca-fingerprint', server.fingerprint], 1, 'has no CA with that fingerprint'],
      [[...server.pinned, other.url], 1, 'not issued by a trusted CA'],
      [[server.url, '--ca-fingerprint', server.fingerprint.slice(0, -4)], 2, '64 hex digits'],
      [[server.url.replace('https', 'http'), '--ca', server.caFile], 2, 'no certificate'],
      [[...server.pinned, '--ca', server.caFile], 2, 'mutually exclusive'],
    ])
      expect(await node.join(...args)).toMatchObject(failure(code, text));
    expect(existsSync(node.path('kbm'))).toBe(false);
  });

  it('is not content with the right CA from the wrong server', async () => {
    const [cert, key] = ['server.pem', 'server.key'].map((name) => readFileSync(join(other.dir, name)));
    const paths = [];
    const mock = createServer(
      { cert, key },
      ({ url }, reply) => paths.push(url) && reply.end(other.ca + server.ca),
    );
    await once(mock.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void mock.close());
    const url = `https://127.0.0.1:${mock.address().port}`;
    expect(await newNode().join(url, '--ca-fingerprint', server.fingerprint)).toMatchObject(
      failure(1, 'not issued by a trusted CA'),
    );
    expect(paths).toEqual(['/ca.pem']);
  });

  it("is offered no key from the CA's file, and is told when there is no file", async () => {
    const tlsCa = join(server.dir, 'both.pem');
    const own = await startTestServer({ folder: server.folder, settings: { tlsCa } });
    expect(await newNode().join(own.url, '--ca-fingerprint', server.fingerprint)).toMatchObject(
      failure(1, 'HTTP 404'),
    );
    writeFileSync(tlsCa, readFileSync(join(server.dir, 'ca.key'), 'utf8') + server.ca);
    expect((await own.request('GET', '/ca.pem')).text).toBe(server.ca);
  });
});

it('takes a fingerprint in the forms that people paste, and only whole', () => {
  const hex = 'a1'.repeat(32);
  const pairs = hex.toUpperCase().match(/../g);
  for (const text of [
    hex,
    `SHA256:${hex}\r\n`,
    `SHA256 Fingerprint=${pairs.join(':')}`,
    `SHA-256 ${pairs.join(' ')}`,
  ])
    expect(normalizeFingerprint(text)).toBe(`sha256:${hex}`);
  for (const text of ['', 'sha256:', hex.slice(2), `${hex}a1`, `sha1:${hex}`, hex.replace('a', 'g')])
    expect(normalizeFingerprint(text)).toBeUndefined();
});

describe('the unit', () => {
  it.each([
    ['loaded disabled inactive', true, 'started', ['enable', 'restart']],
    ['loaded enabled failed', false, 'started', ['restart']],
    ['loaded enabled active', true, 'restarted', ['restart']],
    ['loaded disabled active', false, 'enabled', ['enable']],
    ['loaded enabled active', false, 'running', []],
    ['masked masked inactive', true, 'unmanaged', []],
    ['not-found  inactive', true, 'unmanaged', []],
  ])('that is %s, with new settings %s, is %s', async (state, hasNewSettings, outcome, verbs) => {
    const [load, file, active] = state.split(' ');
    const stdout = `LoadState=${load}\nActiveState=${active}\nUnitFileState=${file}\n`;
    const asked = [];
    const run = async ({ args }) => asked.push(args[0]) && { code: 0, stdout, stderr: '' };
    expect([await runDaemonUnit(run, hasNewSettings), asked]).toEqual([outcome, ['show', ...verbs]]);
  });

  it('that cannot be started is a failure', async () => {
    const run = async ({ args }) => ({
      code: args[0] === 'restart' ? 1 : 0,
      stdout: 'LoadState=loaded\n',
      stderr: 'Job failed',
    });
    await expect(runDaemonUnit(run, true)).rejects.toThrow('cannot restart kbmd.service: Job failed');
  });
});
