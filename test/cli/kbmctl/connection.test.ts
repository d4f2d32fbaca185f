import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readPrivateKey } from '../../../src/common/crypto/key-files.js';
import { sshFingerprint } from '../../../src/common/crypto/ssh-key.js';
import { sshKeygen, startSshAgent } from '../../client/ssh-agent.js';
import { describeNeeding } from '../../support/needs.js';
import { executable, succeed } from '../../support/processes.js';
import { serverFolder, startServerProcess, startTestServer } from '../../support/server.js';
import { kbmctlFor } from '../../support/kbmctl.js';

const OPERATORS_ONLY = 'serials list -H';

describeNeeding(['ssh-agent', 'ssh-add', 'ssh-keygen'], "an operator's key", () => {
  async function setUp(type) {
    const path = await sshKeygen('-t', type);
    const operatorKey = await readPrivateKey(path);
    const { url, caFile } = await startTestServer({ operatorKey });
    return { path, operatorKey, ...kbmctlFor({ env: { KBMAPI_URL: url, KBMAPI_CA: caFile } }) };
  }

  const errorOf = async (running) => /error \((\w+)\)/.exec((await running).stderr)?.[1];

  it('may have a passphrase, which is not needed once the agent has the key', async () => {
    const { path, run, out } = await setUp('ed25519');
    const agent = await startSshAgent();
    await agent.add(path);
    await succeed('ssh-keygen', ['-p', '-a', '1', '-P', '', '-N', 'open sesame', '-f', path]);
    const command = `${OPERATORS_ONLY} -i ${path}`;
    await out(command, { env: { KBM_KEY_PASSPHRASE: 'open sesame' } });
    await out(command, agent);
    await out(`pivtoken list -i ${path}`);
    expect(await errorOf(run(command, { env: { KBM_KEY_PASSPHRASE: 'wrong' } }))).toBe('WrongPassphrase');
    expect(await errorOf(run(command))).toBe('SecretNeeded');
  });

  it('is found in the agent alone, by its .pub or by its fingerprint', async () => {
    const { path, operatorKey, run, out } = await setUp('ecdsa');
    const [agent, stranger] = [await startSshAgent(), await sshKeygen('-t', 'ed25519')];
    expect(await errorOf(run(`${OPERATORS_ONLY} -i ${path}.pub`, agent))).toBe('KeyNotInAgent');
    // With a certificate beside the key, ssh-add loads both, and kbmctl has no use for the second.
    await succeed('ssh-keygen', ['-q', '-s', stranger, '-I', 'test', `${path}.pub`]);
    await agent.add(path);
    await out(OPERATORS_ONLY, agent);
    await agent.add(stranger);
    expect((await run(OPERATORS_ONLY, agent)).stderr).toContain(
      `KBMAPI_IDENTITY: ${sshFingerprint(operatorKey)} (test key), `,
    );
    await out(`${OPERATORS_ONLY} -i ${path}.pub`, agent);
    await out(`${OPERATORS_ONLY} -i MD5:${sshFingerprint(operatorKey, 'md5')}`, agent);
    expect(await errorOf(run(`${OPERATORS_ONLY} -i ${stranger}.pub`, agent))).toBe('InvalidCredentials');
  });
});

it("takes an operator's key from a pipe", async () => {
  const { env } = await startTestServer();
  const script = `cat "$KBMAPI_IDENTITY" | "$0" ${OPERATORS_ONLY} -i /dev/stdin`;
  expect(await succeed('sh', ['-c', script, executable('kbmctl')], { env })).toMatchObject({ stderr: '' });
});

describe('finding the server', () => {
  it('takes a settings file, with paths from its folder, and fails over between real servers', async () => {
    const untrusted = await startTestServer();
    const server = await startServerProcess();
    const config = join(server.dir, '../kbmctl.json');
    copyFileSync(server.caFile, join(server.dir, '../ca.pem'));
    writeFileSync(
      config,
      JSON.stringify({ url: [untrusted.url, server.url], ca: 'ca.pem', identity: 'server/operator.key' }),
    );
    const { code, stderr } = await kbmctlFor({ env: {} }).run(`--config ${config} -v serials list`);
    expect(code).toBe(0);
    expect(stderr).toMatch(new RegExp(`^GET ${server.url}/pivtoken-serials 200 \\S+$`, 'm'));
  });

  it('says what to do about a certificate that it does not trust', async () => {
    const { run } = kbmctlFor(await startTestServer());
    const { code, stderr } = await run(`pivtoken list --ca ${(await serverFolder()).caFile}`);
    expect([code, stderr]).toEqual([1, expect.stringMatching(/UntrustedServer.*trusted CA\)\nGive --ca /)]);
  });

  it("takes Triton's variables, and says what an unsigned request lacks", async () => {
    const { url } = await startTestServer({ settings: { listen: 'http://127.0.0.1:0' } });
    const { run } = kbmctlFor({ env: { KBMAPI_HOST: '127.0.0.1', KBMAPI_PORT: new URL(url).port } });
    expect((await run(OPERATORS_ONLY)).stderr).toMatch(/InvalidCredentials.*\n.*--identity/);
  });
});
