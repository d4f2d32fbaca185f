import { existsSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { allFailed, AttemptFailure } from '../../src/client/errors.js';
import { armor } from '../../src/ebox/armor.js';
import { encodeEbox, sealEbox } from '../../src/ebox/ebox.js';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { makeHolders } from '../support/node.js';
import { startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

let server;
let shell;

beforeAll(async () => {
  server = await startTestServer();
  shell = nodeCommands(server.env);
  const holders = makeHolders();
  const key = formatSshKey(holders.keys[0].toKeyObject());
  const ebox = sealEbox({
    template: holders.template,
    key: Buffer.alloc(32),
    recoveryToken: Buffer.alloc(32),
  });
  holders.keyFiles(shell.folder);
  writeFileSync(shell.path('holders.tpl'), holders.text);
  writeFileSync(shell.path('holder.pub'), key);
  writeFileSync(shell.path('holder.json'), JSON.stringify({ guid: '1'.repeat(32), key }));
  writeFileSync(shell.path('node.ebox'), armor(encodeEbox(ebox)));
});

it.each([
  ['kbmadm stauts', 2, 'Did you mean status?'],
  ['kbmadm unlock --chek', 2, 'Did you mean --check?'],
  ['kbmctl pivtoken lsit', 2, 'Did you mean list?'],
  ['kbmctl pivtoken list --cnuuid=1', 2, 'Did you mean --cn-uuid?'],
  ['kbmapi operator reset-top', 2, 'Did you mean reset-totp?'],
  ['kbmd --onec', 2, 'Did you mean --once?'],
  ['kbm-vcard craete', 2, 'Did you mean create?'],
  ['kbm-vcard polish', 2, "See 'kbm-vcard --help'"],
  ['kbmctl recovery add holder.json', 1, "holder.json is not a template: it is one holder's description"],
  ['kbmadm recovery add -t holder.pub', 1, 'holder.pub is not a template: it is a public key'],
  ['kbmadm template show holder-1.pem', 1, 'holder-1.pem is not a template: it is a private key'],
  ['kbmadm template show node.ebox', 1, 'node.ebox is not a template: it is an ebox'],
  ['kbmadm template create -n 1 --holder a=holders.tpl', 1, "not one holder's file: it is a template"],
  ['kbmctl operator token create --expires 90', 0, '--expires 90 means 90 seconds'],
])('%s exits %i, and says: %s', async (line, code, words) => {
  expect(await shell.run(line)).toMatchObject({ code, stderr: expect.stringContaining(words) });
});

it('does not warn of a duration that has its unit', async () => {
  expect((await shell.succeed('kbmctl operator token create --expires 90d')).stderr).not.toContain('Warning');
});

describe('a URL', () => {
  const hintFor = (url, reason) =>
    allFailed(new Map([[url, new AttemptFailure('ServerUnreachable', reason)]]), false).hint;

  it("without a port is told kbmapi's, unless a server answered there", () => {
    expect(hintFor('https://kbm.test', 'connection refused')).toContain(
      'Did you mean https://kbm.test:8443?',
    );
    expect(hintFor('http://[::1]', 'connection refused')).toContain('Did you mean https://[::1]:8443?');
    expect(hintFor('https://kbm.test', 'HTTP 503')).not.toContain('8443');
    expect(hintFor('https://kbm.test:9000', 'connection refused')).not.toContain('8443');
  });

  it('means https without a scheme, and is told so with the wrong one', async () => {
    const { host } = new URL(server.url);
    await shell.succeed(`kbmctl pivtoken list --url ${host}`);
    const { stderr } = await shell.run(`kbmctl pivtoken list --url http://${host}`);
    expect(stderr).toContain(`Did you mean https://${host}?`);
  });
});

describe('in FIPS mode', () => {
  /** With no FIPS module to load, Node starts only if its random numbers are exempt. */
  const CONFIGURATION =
    'nodejs_conf=init\nopenssl_conf=init\n[init]\nalg_section=algorithms\nrandom=random\n[algorithms]\ndefault_properties=fips=yes\n[random]\nproperties=-fips\nseed_properties=-fips\n';
  const env = { OPENSSL_CONF: 'fips.cnf' };
  beforeAll(() => writeFileSync(shell.path('fips.cnf'), CONFIGURATION));

  it.each([
    'kbmadm template keygen made',
    'kbmapi init --dir made',
    'kbm-vcard create made',
    'kbmd --once --card virtual:made',
    'kbmctl pivtoken list',
  ])('%s names the cause, and writes nothing', async (line) => {
    expect(await shell.run(line, { env })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('OpenSSL is in FIPS mode'),
    });
    expect(existsSync(shell.path('made'))).toBe(false);
  });

  it('there is still help', async () => {
    expect((await shell.succeed('kbmadm enroll --help', { env })).stdout).toContain('--format');
  });
});
