import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { earlyChainProblem } from '../../src/client/certificate-chain.js';
import { describeNeeding } from '../support/needs.js';
import { succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

describeNeeding(['openssl'], 'a chain that OpenSSL made, seen from 1970', () => {
  const cwd = scratchFolder();
  const make = async (flags) =>
    (await succeed('openssl', `req -x509 -nodes ${flags}`.split(' '), { cwd })).stdout;
  beforeAll(() => make('-newkey rsa:2048 -keyout ca.key -out ca.pem -subj /CN=root'));

  it.each([
    ['-newkey rsa:2048', 'kbm.example.test', undefined],
    ['-newkey ed25519 -sha384 -sigopt rsa_padding_mode:pss', 'kbm.example.test', undefined],
    ['-newkey ed25519', 'a.kbm.example.test', 'is not for a.kbm.example.test'],
    ['-newkey ed25519 -sha1', 'kbm.example.test', 'has a weak key or signature'],
    ['-newkey rsa:1024', 'kbm.example.test', 'has a weak key or signature'],
  ])('with %s, for %s', async (flags, host, problem) => {
    const leaf = await make(
      `${flags} -keyout leaf.key -CA ca.pem -CAkey ca.key -subj /CN=leaf -addext subjectAltName=DNS:*.example.test`,
    );
    const trusted = [readFileSync(join(cwd, 'ca.pem'), 'utf8')];
    expect(earlyChainProblem({ sent: [new X509Certificate(leaf)], trusted, host, now: 0 })).toBe(problem);
  });
});
