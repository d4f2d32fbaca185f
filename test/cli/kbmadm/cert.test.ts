// Everything here is a real executable, checked by openssl.
import { randomUUID, X509Certificate } from 'node:crypto';
import { copyFileSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { nodeCard } from '../../../src/agent/certificate/obtain.js';
import { formatPem, parsePem } from '../../../src/common/crypto/pem.js';
import { virtualCardSource } from '../../../src/vcard/card-file.js';
import { softwareCard, tokenSigner } from '../../support/api.js';
import { describeNeeding } from '../../support/needs.js';
import { makeHolders, testNode } from '../../support/node.js';
import { movableClock, startServerProcess, startTestServer } from '../../support/server.js';
import { nodeCommands } from '../../support/site.js';
import { askFor, ENABLED, HOUR, opensslIn, vouch } from '../../support/node-certificates.js';

describeNeeding(['openssl'], 'a node certificate', () => {
  let server;
  let node;
  let card;
  let openssl;
  const read = (name) => readFileSync(node.path(name), 'utf8');
  const modeOf = (name) => statSync(node.path(name)).mode & 0o777;

  beforeAll(async () => {
    server = await startServerProcess({ env: { KBMAPI_NODE_CERTIFICATES: 'true' } });
    await server.addConfiguration(makeHolders().text);
    node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:card', KBM_VOLUMES: 'file:key.ebox' });
    await node.newCardFile('card');
    await node.succeed('kbmadm enroll file:key.ebox --format');
    const cards = virtualCardSource(node.path('card'));
    const { guid, signer } = await nodeCard((await testNode(server, { cards: [] })).context({ cards }), []);
    card = { guid, signer, cn_uuid: node.env.KBM_CN_UUID, path: `/pivtokens/${guid}` };
    openssl = opensslIn({ 'node-ca': (await node.succeed('kbmctl pivtoken node-ca')).stdout }, node.folder);
  });

  async function refused(message, args = '--pem refused', env = {}) {
    const result = await node.run(`kbmadm cert ${args}`, { env });
    expect(result).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(message) });
    expect(existsSync(node.path('refused'))).toBe(false);
    return result.stderr;
  }

  it('is refused until an operator vouches for what the node shows', async () => {
    const [, command] = /'(kbmctl .*)'/.exec(await refused(/no operator vouches/));
    const unseen = await node.run(`kbmctl pivtoken vouch ${card.guid}`);
    expect(unseen).toMatchObject({ code: 1, stderr: expect.stringContaining(card.signer.keyId) });
    const swapped = await node.run(command.replace(card.signer.keyId, softwareCard().signer.keyId));
    expect(swapped).toMatchObject({ code: 1, stderr: expect.stringMatching(/9e key .* is not/) });
    expect((await askFor(server, card)).status).toBe(403);
    await node.succeed(command);
    await node.succeed('kbmadm cert --pem node.pem');
    expect(modeOf('node.pem')).toBe(0o600);
    expect(await openssl.ok('verify -x509_strict -purpose sslclient -CAfile node-ca node.pem')).toMatch(/OK/);
    expect(read('node.pem')).toContain(read('node-ca'));
  });

  it('gets its node into a service that demands mutual TLS', async () => {
    const identity = `-cert ${server.dir}/server.pem -key ${server.dir}/server.key`;
    const name = `${card.cn_uuid}.node.kbm.invalid`;
    const service = node.start(
      `openssl s_server -accept 127.0.0.1:0 -www ${identity} -CAfile node-ca -Verify 1 -verify_return_error -verify_hostname ${name}`,
    );
    const [, address] = await service.waitFor(/ACCEPT (\S+)\n/);
    const visit = (pem) =>
      node.run(
        `openssl s_client -quiet -connect ${address} -CAfile ${server.caFile}${pem ? ` -cert ${pem}` : ''}`,
        {
          input: 'GET / HTTP/1.0\r\n\r\n',
        },
      );
    expect((await visit('node.pem')).stdout).toMatch(new RegExp(`200 ok[^]*Subject: CN=${card.cn_uuid}`));
    expect((await visit()).stderr).toMatch(/certificate required/);

    const csr = await openssl.ok('req -new -nodes -newkey ed25519 -keyout other.key -subj /CN=any');
    const { body } = await askFor(server, await vouch(server, await server.register()), { csr });
    writeFileSync(node.path('other.pem'), body.certificate + read('other.key'));
    expect((await visit('other.pem')).stderr).toMatch(/alert bad certificate/);
    await service.stop();
  });

  it("cannot pass for KBMAPI's server, even to a node that trusts both CAs", async () => {
    const env = { KBMAPI_TLS_CERTIFICATE: node.path('node.pem'), KBMAPI_TLS_KEY: node.path('node.pem') };
    const impostor = await startServerProcess({ folder: server.folder, env });
    writeFileSync(node.path('both'), server.ca + read('node-ca'));
    await refused(/is not for TLS servers/, `--pem refused --url ${impostor.url} --ca both`);
    expect((await openssl.run(`verify -CAfile ${server.caFile} node.pem`)).code).not.toBe(0);
    await impostor.stop();
  });

  it('comes as PKCS#12 with its chain', async () => {
    const password = 'pässwörd-of-more-than-thirty-two-characters';
    writeFileSync(node.path('password'), `\ufeff${password}\r\n`);
    await node.succeed('kbmadm cert --pkcs12 node.p12 --password-file password');
    expect(modeOf('node.p12')).toBe(0o600);
    const open = (args) => openssl.ok(`pkcs12 -in node.p12 -passin pass:${password} ${args}`);
    expect(await open('-cacerts -nokeys')).toContain(read('node-ca'));
    await open('-clcerts -nodes -out opened.pem');
    await openssl.ok('verify -purpose sslclient -CAfile node-ca opened.pem');
    expect(await openssl.ok('pkey -in opened.pem -pubout')).toBe(
      await openssl.ok('x509 -in opened.pem -noout -pubkey'),
    );
    expect((await openssl.run('pkcs12 -in node.p12 -passin pass:wrong -nokeys')).stderr).toMatch(
      /Mac verify error/,
    );
    await refused(/set KBM_PKCS12_PASSWORD/, '--pkcs12 refused');
    await refused(/holds something other/, '--pem key.ebox');
  });

  it('names the node only, whatever a CSR asks, and takes no bad CSR', async () => {
    const request = 'req -new -nodes -keyout csr.key -subj /CN=localhost/O=admins';
    const asks = [
      'subjectAltName=DNS:localhost,IP:127.0.0.1',
      'basicConstraints=CA:true',
      'extendedKeyUsage=serverAuth',
      'keyUsage=keyCertSign',
    ];
    await openssl.ok(`${request} -newkey ed25519 -out greedy.csr -addext ${asks.join(' -addext ')}`);
    const { stdout } = await node.succeed('kbmadm cert --csr greedy.csr');
    expect(new X509Certificate(stdout)).toMatchObject({
      subject: `CN=${card.cn_uuid}`,
      subjectAltName: `DNS:${card.cn_uuid}.node.kbm.invalid`,
      keyUsage: ['1.3.6.1.5.5.7.3.2'],
    });
    writeFileSync(node.path('greedy.pem'), stdout);
    expect(await openssl.ok('x509 -in greedy.pem -noout -ext basicConstraints,keyUsage')).toMatch(
      /CA:FALSE[^]*Digital Signature\n$/,
    );

    const [{ label, der }] = parsePem(read('greedy.csr'));
    der[der.indexOf('admins')] ^= 1;
    writeFileSync(node.path('forged.csr'), formatPem(label, der));
    await refused(/signature that does not verify/, '--csr forged.csr');
    await openssl.ok(`${request} -newkey rsa:1024 -out weak.csr`);
    await refused(/weak or unsupported key/, '--csr weak.csr');
  });

  it("is refused by a server that has them off, on another card's signature, and in another node", async () => {
    const off = await startServerProcess({ folder: server.folder });
    await refused(/certificates are off/, `--pem refused --url ${off.url}`);
    expect((await off.request('GET', '/node-ca')).status).toBe(404);
    await off.stop();
    const other = await vouch(server, await server.register());
    expect((await askFor(server, card, {}, { as: other.signer })).status).toBe(401);
    await refused(/kbmadm move/, undefined, { KBM_CN_UUID: randomUUID() });
  });

  it('is renewed by kbmd once it is old', async () => {
    const clock = movableClock();
    clock.advance(-20 * HOUR);
    const earlier = await startTestServer({ folder: server.folder, clock, settings: ENABLED });
    const csr = await openssl.ok('req -new -nodes -newkey ed25519 -keyout aged.key -subj /CN=any');
    const { body: aged } = await askFor(earlier, card, { csr });
    await earlier.stop();
    writeFileSync(node.path('kept.pem'), aged.certificate + read('aged.key'));
    copyFileSync(node.path('node.p12'), node.path('kept.p12'));
    const env = {
      KBM_CERTIFICATE_PEM: 'kept.pem',
      KBM_CERTIFICATE_PKCS12: 'kept.p12',
      KBM_CERTIFICATE_GROUP_READABLE: 'true',
    };
    expect(await node.run('kbmd --no-open', { env })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/certificatePasswordFile/),
    });
    const kbmd = node.start('kbmd --no-open', { env: { ...env, KBM_CERTIFICATE_PASSWORD_FILE: 'password' } });
    await kbmd.waitFor(/certificate renewed/);
    expect((await kbmd.stop()).code).toBe(0);
    await openssl.ok(`verify -CAfile node-ca -verify_hostname ${card.cn_uuid}.node.kbm.invalid kept.pem`);
    await openssl.ok(`x509 -in kept.pem -checkend ${23 * 3600}`);
    const kept = readdirSync(node.folder).filter((name) => name.startsWith('kept'));
    expect(kept.map(modeOf)).toEqual([0o640, 0o640]);
  });

  it('is refused once the vouch is withdrawn, until there is a new one', async () => {
    const { stdout } = await node.succeed('kbmctl pivtoken vouches -H -o guid,vouched_by');
    expect(stdout).toMatch(new RegExp(`${card.guid} +operator:`));
    expect((await node.succeed(`kbmctl pivtoken unvouch ${card.guid}`)).stdout).toMatch(/valid until/);
    await refused(/no operator vouches/);
    const line = (await node.succeed('kbmadm cert --identify')).stdout;
    const input = Buffer.from(`\ufeff# rack 1\r\n${line.trim()}\r\n`, 'utf16le');
    await node.succeed('kbmctl pivtoken vouch --file -', { input });
    expect((await askFor(server, card)).status).toBe(201);
  });

  async function afterVouch(steps) {
    await vouch(server, card);
    expect((await askFor(server, card)).status).toBe(201);
    await steps();
  }

  it('is refused after a move, there and back', () =>
    afterVouch(async () => {
      const env = { KBM_CN_UUID: randomUUID() };
      await node.succeed('kbmadm move', { env });
      await refused(/no operator vouches/, undefined, env);
      await server.ok('PUT', card.path, { as: card.signer, body: { cn_uuid: card.cn_uuid } });
      await refused(/no operator vouches/);
    }));

  it('is refused when locked, and when unlocked again', () =>
    afterVouch(async () => {
      const setPolicy = (policy) =>
        server.ok('PUT', `${card.path}/policy`, { as: server.operator, body: { policy } });
      await setPolicy('locked');
      await refused(/locked/);
      await setPolicy('auto');
      await refused(/no operator vouches/);
    }));

  it('is refused when deleted, and when restored', () =>
    afterVouch(async () => {
      await server.ok('DELETE', card.path, { as: server.operator });
      await refused(/knows none of the cards/);
      await server.ok('POST', `${card.path}/restore`, { as: server.operator, body: {} });
      await refused(/no operator vouches/);
    }));

  it('is refused when deleted and registered again, and when replaced', async () => {
    const body = { ...(await server.ok('GET', card.path)), pin: 'any-pin' };
    let token;
    await afterVouch(async () => {
      await server.ok('DELETE', card.path, { as: card.signer });
      ({ token } = await server.register({ ...card, body }));
      await refused(/no operator vouches/);
    });
    // By itself, which is the hardest case: the GUID, the node and the key are all as they were vouched for.
    await afterVouch(async () => {
      await server.ok('POST', `${card.path}/replace`, { as: tokenSigner(token), body });
      await refused(/no operator vouches/);
    });
  });
});
