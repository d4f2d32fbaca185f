import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { encodeBase32, matchingStep, stepAt, totpCode } from '../../../src/protocol/totp.js';
import { templateText } from '../../support/api.js';
import { describeNeeding } from '../../support/needs.js';
import { addOperator, authenticator, enrol, operatorKey } from '../../support/operators.js';
import { executable, run, start, succeed } from '../../support/processes.js';
import { seededRandom } from '../../support/random.js';
import { scratchFolder } from '../../support/scratch.js';
import { startTestServer } from '../../support/server.js';
import { jsonLines, kbmctlFor, scratchFile } from '../../support/kbmctl.js';

let server;
beforeAll(async () => {
  server = await startTestServer();
});

const failure = (text, code = 1) => ({ code, stderr: expect.stringContaining(text) });
const isEnrolled = async ({ signer }) =>
  (await server.ok('GET', '/operator', { as: signer })).enrolled !== null;
const oathtool = async (base32, time, ...flags) =>
  (
    await succeed('oathtool', ['--totp', '--base32', `--now=@${Math.floor(time / 1000)}`, ...flags, base32])
  ).stdout.trim();

describe('TOTP', () => {
  const secret = Buffer.from('12345678901234567890');

  // The SHA-1 rows of RFC 6238, appendix B. A code of six digits is the last six of its eight.
  it.each([
    [59, '94287082'],
    [1111111109, '07081804'],
    [1111111111, '14050471'],
    [1234567890, '89005924'],
    [2000000000, '69279037'],
    [20000000000, '65353130'],
  ])("gives RFC 6238's code at %i s", (seconds, code) => {
    expect(totpCode(secret, stepAt(seconds * 1000))).toBe(code.slice(2));
  });

  it('allows one step of drift and no more', () => {
    const found = [98, 99, 100, 101, 102].map((step) =>
      matchingStep(secret, totpCode(secret, step), 3_000_000),
    );
    expect(found).toEqual([undefined, 99, 100, 101, undefined]);
  });
});

/** The picture that a dark terminal shows, as a PBM file: a block is light, and a character is two modules high. */
function screenshot(output) {
  const rows = output
    .match(/^[█▀▄ ]{20,}$/gm)
    .flatMap((line) =>
      ['█▀', '█▄'].map((light) =>
        [...line].map((cell) => (light.includes(cell) ? '0 ' : '1 ').repeat(4)).join(''),
      ),
    )
    .flatMap((row) => Array(4).fill(row));
  return scratchFile(`P1\n${rows[0].length / 2} ${rows.length}\n${rows.join('\n')}\n`);
}

describeNeeding(['oathtool', 'zbarimg'], 'with oathtool and zbar', () => {
  it('agrees on 100 codes of each of 10 secrets', async () => {
    const random = seededRandom('totp');
    for (let length = 16; length < 26; length++) {
      const [secret, time] = [random(length), random(4).readUInt32BE() * 1000];
      const ours = Array.from({ length: 100 }, (_, ahead) => totpCode(secret, stepAt(time) + ahead));
      expect((await oathtool(encodeBase32(secret), time, '--window=99')).split('\n')).toEqual(ours);
    }
  });

  it('enrols from the QR code, and then changes a configuration only with a code', async () => {
    const admin = await addOperator(server, 'admin');
    const enrolling = start('kbmctl', ['operator', 'totp'], { env: admin.env, input: null });
    const [, typed] = await enrolling.waitFor(/the secret (\w+)\n/);
    const uri = new URL(
      (await succeed('zbarimg', ['--quiet', '--raw', '--nodbus', screenshot(enrolling.output())])).stdout,
    );
    expect(uri.href).toBe(`otpauth://totp/kbm:${admin.name}%40127.0.0.1?secret=${typed}&issuer=kbm`);
    const code = (ahead) => oathtool(uri.searchParams.get('secret'), server.clock.now() + ahead);
    expect(await isEnrolled(admin)).toBe(false);
    // The pipe stays open, and must not keep kbmctl from ending.
    enrolling.child.stdin.write(`${await code(0)}\n`);
    expect(await enrolling.finished).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('is enrolled'),
    });

    const kbmctl = kbmctlFor(admin);
    const add = (env, seed = 1) => kbmctl.run('recovery add -', { input: templateText(seed), env });
    expect(await add({})).toMatchObject(failure('KBMAPI_TOTP_CODE'));
    const env = { KBMAPI_TOTP_CODE: await code(30_000) };
    expect(await add(env)).toMatchObject({ code: 0, stdout: expect.stringContaining('created') });
    expect(await add(env, 2)).toMatchObject(failure('has been used'));
    expect(await add({})).toMatchObject({ code: 0, stdout: expect.stringContaining('already exists') });
  });
});

describeNeeding(['script'], 'at a terminal', () => {
  it('asks for the code after the question, and does not echo it', async () => {
    const [admin, leaver] = [await addOperator(server, 'admin'), await addOperator(server, 'viewer')];
    const app = await enrol(server, admin);
    const env = { ...admin.env, KBMCTL: executable('kbmctl') };
    const line = `"$KBMCTL" operator remove ${leaver.name}`;
    const terminal = start('script', ['-qec', line, '/dev/null'], { env, input: null });
    await terminal.waitFor(/\[y\/N\]/);
    terminal.child.stdin.write('y\n');
    await terminal.waitFor(/Enter the code from your authenticator:/);
    const code = app.next();
    terminal.child.stdin.write(`${code}\n`);
    const { stdout } = await terminal.finished;
    expect(stdout).toContain(`Removed the operator ${leaver.name}`);
    expect(stdout).not.toContain(code);
  });
});

describeNeeding(['ssh-keygen'], 'kbmctl operator', () => {
  it('adds, lists, updates and removes, taking every key in a file as Windows saves it', async () => {
    const kbmctl = kbmctlFor(server);
    const [keyFile, other] = [join(scratchFolder(), 'id'), operatorKey()];
    await succeed('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', keyFile]);
    const lines = `\ufeff# ${operatorKey().publicKey}\n${readFileSync(`${keyFile}.pub`)}\n${other.publicKey} spare\n`;
    const keys = scratchFile(Buffer.from(lines.replaceAll('\n', '\r\n'), 'utf16le'));
    expect(await kbmctl.out(`operator add Ops-1 --role approver --key ${keys}`)).toBe(
      'ops-1 has the role approver, 2 keys and no authenticator.\n',
    );
    expect(await kbmctl.out(`operator list -i ${keyFile}`)).toMatch(
      /^ops-1 +approver +no +SHA256:\S+,SHA256:\S+$/m,
    );
    const updated = await kbmctl.out(`operator update ops-1 --role viewer --remove-key ${keyFile}.pub -yj`);
    expect(JSON.parse(updated)).toMatchObject({ role: 'viewer', keys: [{ fingerprint: other.fingerprint }] });
    expect(await kbmctl.run('operator remove ops-1')).toMatchObject(failure('--yes'));
    await kbmctl.out('operator remove ops-1 --yes');
    expect((await server.request('GET', '/operator', { as: other.signer })).status).toBe(401);
  });
});

it('makes, uses, lists and revokes a token, and never falls back from a token to a key', async () => {
  const owner = await addOperator(server, 'admin');
  const kbmctl = kbmctlFor(owner);
  const token = await kbmctl.out('operator token create --expires 2h --comment monitoring');
  const [listed] = jsonLines(await kbmctl.out(`operator token list -j --token-file ${scratchFile(token)}`));
  expect(listed).toMatchObject({ operator: owner.name, role: 'viewer', comment: 'monitoring' });
  expect(Date.parse(listed.expires) - Date.parse(listed.created)).toBe(7_200_000);
  const using = (KBMAPI_TOKEN, args) => kbmctl.run(args, { env: { KBMAPI_TOKEN } });
  expect(await using(token, 'recovery expire -y')).toMatchObject(failure('this token has the role viewer'));
  expect(await using('', 'recovery expire -y')).toMatchObject(failure('BadToken'));
  await kbmctl.out(`operator token revoke ${listed.uuid} -y`);
  expect(await using(token, 'operator whoami')).toMatchObject(failure('revoked'));
});

it('enrols in two steps, and removes the authenticator with a code from a pipe', async () => {
  const viewer = await addOperator(server, 'viewer');
  const kbmctl = kbmctlFor(viewer);
  const unfinished = await kbmctl.run('operator totp');
  expect(unfinished).toMatchObject(failure('totp --confirm'));
  const app = authenticator(server, JSON.parse(await kbmctl.out('operator totp --json')).secret);
  await kbmctl.out('operator totp --confirm', { env: { KBMAPI_TOTP_CODE: app.next() } });
  expect(await isEnrolled(viewer)).toBe(true);
  const input = Buffer.from(`\ufeff${app.next().replace(/^.../, '$& ')}\r\n`, 'utf16le');
  await kbmctl.out('operator totp --remove --yes', { input });
  expect(await isEnrolled(viewer)).toBe(false);
});

it("lets whoever has the server's folder add an admin and reset an authenticator", async () => {
  const kbmapi = (...args) => run('kbmapi', ['operator', ...args, '--dir', server.dir]);
  const mayAdminister = async ({ signer }) =>
    (await server.request('PUT', '/recovery_configs', { as: signer })).status;
  const [lost, fresh, newcomer] = [await addOperator(server, 'viewer'), operatorKey(), operatorKey()];
  await enrol(server, lost);
  expect(await kbmapi('add', 'rescue')).toMatchObject(failure('--key'));
  expect(
    await run('kbmapi', ['operator', 'add', 'rescue', '--key', '-', '--dir', server.dir], {
      input: newcomer.publicKey,
    }),
  ).toMatchObject({ code: 0 });
  expect(await mayAdminister(newcomer)).toBe(200);
  expect((await kbmapi('add', lost.name, '--key', scratchFile(fresh.publicKey))).stderr).toContain(
    'reset-totp',
  );
  expect(await mayAdminister(fresh)).toBe(403);
  expect(await kbmapi('reset-totp', lost.name, '--yes')).toMatchObject({ code: 0 });
  expect(await mayAdminister(fresh)).toBe(200);
  const trail = (await server.audit('actor=server')).filter(({ subject }) => subject === lost.name);
  expect(trail.map(({ action }) => action)).toEqual([
    'operator.change-role',
    'operator.add-key',
    'totp.remove',
  ]);
  expect((await server.ok('GET', '/audit/verify', { as: fresh.signer })).ok).toBe(true);
});
