import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { softwareCard, templateText } from '../../support/api.js';
import { scratchFolder } from '../../support/scratch.js';
import { startReadyServer, startTestServer } from '../../support/server.js';

const SECRET = 'a-secret-of-thirty-two-characters';
const PROXIES = {
  trustedProxies: '127.0.0.1,198.51.100.1',
  trustedNetworks: '127.0.0.0/8,192.0.2.0/24,198.51.100.1',
};

const unsigned = async (server, headers, options = {}) =>
  (
    await server.request('POST', '/recovery_configs', {
      body: { template: templateText() },
      headers,
      ...options,
    })
  ).status;

function secretFile(text) {
  const path = join(scratchFolder(), 'proxy.secret');
  writeFileSync(path, `${text}\n`);
  return path;
}

describe('a client behind a trusted proxy', () => {
  it("has none of the proxy's rights unless the proxy names it", async () => {
    const server = await startTestServer({ settings: PROXIES });
    expect(await unsigned(server, {})).toBe(401);
    for (const hops of [
      '',
      ',',
      'unknown',
      '192.0.2.1:80',
      '192.0.2.1, x',
      '192.0.2.1, 203.0.113.1',
      '198.51.100.1',
    ])
      expect([hops, await unsigned(server, { 'x-forwarded-for': hops })]).toEqual([hops, 401]);
    expect(JSON.stringify(await server.audit())).toContain('"address":"127.0.0.1"');
    expect(await unsigned(server, { 'x-forwarded-for': 'x, 192.0.2.1, 198.51.100.1' })).toBe(201);
    expect(server.logs.join('')).toContain('a client can forge its address');
  });

  it('is not spared the limit on registrations as loopback is', async () => {
    const server = await startReadyServer({ settings: { ...PROXIES, registrationsPerHour: 1 } });
    const register = async (options, { signer, body } = softwareCard()) =>
      (await server.request('POST', '/pivtokens', { as: signer, body, ...options })).status;
    const [invalid, direct] = [{ headers: { 'x-forwarded-for': 'x' } }, { localAddress: '127.0.0.2' }];
    expect([await register({}), await register({}), await register(invalid)]).toEqual([201, 429, 429]);
    expect([await register(direct), await register(direct)]).toEqual([201, 201]);
  });

  it("is believed only with the proxy's secret, where there is one", async () => {
    const server = await startTestServer({ settings: { ...PROXIES, proxySecretFile: secretFile(SECRET) } });
    const named = { 'x-forwarded-for': '192.0.2.1' };
    expect(await unsigned(server, named)).toBe(401);
    expect(await unsigned(server, { ...named, 'kbm-proxy-secret': SECRET.slice(1) })).toBe(401);
    expect(await unsigned(server, { 'kbm-proxy-secret': SECRET })).toBe(401);
    expect(await unsigned(server, { ...named, 'kbm-proxy-secret': SECRET })).toBe(201);
    const log = server.logs.join('');
    expect(log.match(/X-Forwarded-For is ignored/g)).toHaveLength(1);
    expect(log).not.toMatch(/can forge|thirty-two/);
    await expect(startTestServer({ settings: { proxySecretFile: secretFile('short') } })).rejects.toThrow(
      'at least 32',
    );
  });
});
