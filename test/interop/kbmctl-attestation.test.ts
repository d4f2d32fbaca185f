import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { describeNeeding, interopData } from '../support/needs.js';
import { run } from '../support/processes.js';

const path = (file) => interopData('yubikey-attestation', file);

describeNeeding(['interop-data'], 'kbmctl attestation verify, on real certificates', () => {
  const { cas, pairs } = JSON.parse(readFileSync(path('manifest.json'), 'utf8'));
  const trust = cas.flatMap(({ file }) => ['--attestation-ca', path(file)]);
  const verify = (slot, f9, ...flags) =>
    run('kbmctl', ['attestation', 'verify', ...trust, path(slot), path(f9), ...flags]);
  const genuine = pairs.filter(({ chain }) => chain.signaturesReachYubicoRoot);
  const newest = genuine.find(({ expected }) => expected.firmware === '5.7.4');

  it.each([newest, genuine.find(({ expected }) => expected.serial === null)])(
    'prints the facts of $id',
    async (pair) => {
      const { serial, firmware, slot, pinPolicy, touchPolicy } = pair.expected;
      const { code, stdout } = await verify(pair.slotCert, pair.f9Cert, '--json');
      expect([code, JSON.parse(stdout)]).toEqual([0, { serial, firmware, slot, pinPolicy, touchPolicy }]);
    },
  );

  it('names the CA for people', async () => {
    const { stdout } = await verify(newest.slotCert, newest.f9Cert);
    expect(stdout).toMatch(/^Firmware +5\.7\.4$[^]*^Trusted CA +CN=Yubico Attestation Root 1$/m);
  });

  it('exits 1 and prints no facts for a pair that Yubico did not sign', async () => {
    const forged = pairs.find((pair) => !genuine.includes(pair));
    expect(await verify(forged.slotCert, forged.f9Cert, '--json')).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/^kbmctl attestation verify: error \(UntrustedAttestation\): /),
    });
  });
});
