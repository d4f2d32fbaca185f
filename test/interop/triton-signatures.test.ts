import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { hasCode } from '../../src/common/errors.js';
import { parseSshKey } from '../../src/common/crypto/ssh-key.js';
import { configurationIds, recoveryTokenUuid } from '../../src/protocol/identifiers.js';
import { isStrict, readSignature, verifySignature } from '../../src/protocol/signature-verify.js';
import { describeNeeding, interopData } from '../support/needs.js';

describeNeeding(['interop-data'], "Triton's recorded requests", () => {
  const { keys, exchanges } = JSON.parse(readFileSync(interopData('triton-exchanges.json'), 'utf8'));
  const replies = exchanges.map(({ response }) => response?.body).join('');
  const tokens = [...replies.matchAll(/"token":"([^"]+)"/g)].map(([, token]) => Buffer.from(token, 'base64'));
  const candidates = [...Object.values(keys).map(({ publicSsh }) => parseSshKey(publicSsh)), ...tokens];
  const signedExchanges = exchanges.filter(({ request }) =>
    request.headers.some(([name]) => /^authorization$/i.test(name)),
  );

  function verifies({ request: { method, url, headers }, at }) {
    try {
      const named = Object.fromEntries(headers.map(([name, value]) => [name.toLowerCase(), value]));
      const signed = readSignature({ method, target: url, headers: named });
      expect(Math.abs(signed.time - Date.parse(at))).toBeLessThan(320_000);
      expect(isStrict(signed, false)).toBe(false);
      return candidates.some((key) => verifySignature(signed, key));
    } catch (error) {
      if (hasCode(error, 'BadSignature')) return false;
      throw error;
    }
  }

  it('verify, except those that are malformed, weak or made with a wrong secret', () => {
    expect(signedExchanges.length).toBeGreaterThan(70);
    expect(signedExchanges.filter((exchange) => !verifies(exchange)).map(({ name }) => name)).toEqual([
      'replace with wrong recovery token',
      'Basic scheme',
      'bare form shown in the docs',
      'date not among signed headers',
      'unparseable date',
      'ecdsa-sha1',
      'raw r||s signature',
      'SSH-format signature',
      'HMAC with base64 text as key',
    ]);
  });

  it("give the identifiers of the specification and of Triton's nodes", () => {
    const { template } = JSON.parse(exchanges[1].request.body);
    expect(configurationIds(Buffer.from(template, 'base64'))).toEqual({
      uuid: 'f85b894e-d02c-5b1c-b2ea-0564ef55ee24',
      hash: expect.stringMatching(/^f85b894ed02cbb1c32ea[0-9a-f]{92}0f99d6f2041799d7$/),
      tritonUuid: JSON.parse(exchanges[1].response.body).uuid,
    });
    const token = Buffer.from('FC5vVy8kvWFd5El8kn2YIRnLWUfgktAd8KIs+Ln3kjmyN2rDXCfSBw==', 'base64');
    expect(recoveryTokenUuid(token)).toBe('4833c1ff-a963-58a1-b360-497784e8f314');
  });
});
