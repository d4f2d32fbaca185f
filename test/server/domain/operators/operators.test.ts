// Who may call which route is in credentials.test.ts. These are the rules behind the routes.
import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { formatSshKey, sshFingerprint } from '../../../../src/common/crypto/ssh-key.js';
import { operatorTokenSigner } from '../../../../src/protocol/operator-token.js';
import { hmacSigner, signRequest } from '../../../../src/protocol/signature.js';
import { addOperator, authenticator, enrol, operatorKey, scriptToken } from '../../../support/operators.js';
import { onEachEngine } from '../../../support/postgres.js';
import { seededRandom } from '../../../support/random.js';
import { startTestServer } from '../../../support/server.js';

const outcome = ({ status, body }) => body?.reason ?? status;

async function twoServers(engine) {
  const server = await startTestServer({ engine });
  return [server, await startTestServer({ folder: server.folder, clock: server.clock })];
}

onEachEngine('operators', (engine) => {
  let server;
  let second;
  beforeAll(async () => {
    [server, second] = await twoServers(engine);
  });
  const call = async ({ signer: as }, method, path, options = {}, at = server) =>
    outcome(await at.request(method, path, { as, ...options }));
  const canRead = (who) => call(who, 'GET', '/audit?limit=1', {}, second);
  /** Something that takes an admin and a code, and changes nothing. */
  const guarded = (who, code = undefined, at = server) => call(who, 'PUT', '/recovery_configs', { code }, at);
  const update = (who, { name }, body) => call(who, 'PUT', `/operators/${name}`, { body });
  const trailOf = async ({ name }, action) => server.audit(`actor=operator:${name}&action=${action}`);

  async function enrolledAdmin() {
    const admin = await addOperator(server, 'admin');
    return { ...admin, app: await enrol(server, admin) };
  }

  describe('the last admin', () => {
    const waysOut = ({ name, fingerprint }) => [
      ['DELETE', `/operators/${name}`, undefined],
      ['PUT', `/operators/${name}`, { role: 'approver' }],
      ['PUT', `/operators/${name}`, { remove_keys: [fingerprint] }],
    ];

    it('stays, also when two admins leave at once on two servers', async () => {
      const servers = await twoServers(engine);
      let last = { name: 'admin', signer: servers[0].operator, fingerprint: servers[0].operator.keyId };
      for (const way of [0, 1, 2]) {
        const pair = [last, await addOperator({ ...servers[0], operator: last.signer }, 'admin')];
        const leave = (who, at) => {
          const [method, path, body] = waysOut(who)[way];
          return call(who, method, path, { body }, servers[at]);
        };
        const results = await Promise.all(pair.map(leave));
        expect(results.toSorted()).toEqual([way === 0 ? 204 : 200, 'LastAdmin']);
        last = pair[results.indexOf('LastAdmin')];
      }
      // An admin without a key is left from the last round, and does not count.
      for (const [method, path, body] of waysOut(last))
        expect(await call(last, method, path, { body }, servers[1])).toBe('LastAdmin');
      const fresh = operatorKey();
      const body = { add_keys: [fresh.publicKey], remove_keys: [last.fingerprint] };
      expect(await call(last, 'PUT', `/operators/${last.name}`, { body }, servers[0])).toBe(200);
      expect(await guarded(fresh, undefined, servers[1])).toBe(200);
    });
  });

  it('lets everybody change their own keys, and nobody raise their own role', async () => {
    const [viewer, fresh] = [await addOperator(server, 'viewer'), operatorKey()];
    expect(await update(viewer, viewer, { role: 'admin', add_keys: [fresh.publicKey] })).toBe('RoleTooLow');
    expect(await canRead(fresh)).toBe(401);
    const swap = { add_keys: [fresh.publicKey], remove_keys: [`MD5:${sshFingerprint(viewer.key, 'md5')}`] };
    expect(await update(viewer, viewer, swap)).toBe(200);
    expect([await canRead(viewer), await canRead(fresh)]).toEqual([401, 200]);
    expect(await update(fresh, viewer, { remove_keys: [server.operator.keyId] })).toBe(409);
  });

  it('refuses a bad name, role or key, and adds nothing', async () => {
    const taken = await addOperator(server, 'viewer');
    const weak = generateKeyPairSync('rsa', {
      modulusLength: 1024,
      publicKeyEncoding: { type: 'spki', format: 'pem' },
      privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
    });
    const good = { name: 'Ops-1', role: 'viewer', keys: [operatorKey().publicKey] };
    for (const [fields, message] of [
      [{ name: '..' }, 'name: must be'],
      [{ name: taken.name.toUpperCase() }, 'exists'],
      [{ role: 'root' }, 'must be viewer, approver or admin'],
      [{ keys: [] }, 'keys'],
      [{ keys: ['ssh-ed25519 AAAA'] }, 'not an SSH public key'],
      [{ keys: [formatSshKey(createPublicKey(weak.publicKey))] }, 'at least 2048 bits'],
      [{ keys: [...good.keys, taken.publicKey] }, `belongs to the operator ${taken.name}`],
    ]) {
      const { status, body } = await server.asOperator('POST', '/operators', { ...good, ...fields });
      expect([status, body.message]).toEqual([409, expect.stringContaining(message)]);
    }
    expect((await server.asOperator('POST', '/operators', good)).body.name).toBe('ops-1');
    const add_keys = Array.from({ length: 20 }, () => operatorKey().publicKey);
    expect((await server.asOperator('PUT', '/operators/OPS-1', { add_keys })).text).toContain(
      'at most 20 keys',
    );
  });

  it('judges a request by the role and enrolment under the write lock', async () => {
    const admin = await addOperator(server, 'admin');
    const { name, fingerprint } = admin;
    const caller = { kind: 'operator', name, role: 'admin', enrolled: null, fingerprint };
    const change = (fields) => second.services.ledger.change({ ...caller, ...fields }, async () => 'done');
    const { uuid: token } = await scriptToken(server, admin);
    expect([await change(), await change({ token })]).toEqual(['done', 'done']);
    await server.asOperator('PUT', `/operators/${name}`, { role: 'viewer' });
    await expect(change()).rejects.toThrow('changed while');
    await server.asOperator('DELETE', `/operator-tokens/${token}`);
    await expect(change({ role: 'viewer', token })).rejects.toThrow('has ended');
    await enrol(server, admin);
    await expect(change({ role: 'viewer' })).rejects.toThrow('changed while');
  });

  describe('a token', () => {
    it('is never stronger than its owner, and ends with them, on every server', async () => {
      const owner = await addOperator(server, 'admin');
      const token = await scriptToken(server, owner);
      expect(await guarded(token, undefined, second)).toBe(200);
      await server.asOperator('PUT', `/operators/${owner.name}`, { role: 'approver' });
      expect([await guarded(token, undefined, second), await canRead(token)]).toEqual(['RoleTooLow', 200]);
      expect(await call(owner, 'POST', '/operator-tokens', { body: { role: 'admin' } })).toBe('RoleTooLow');
      const listed = await server.ok('GET', '/operator-tokens', { as: token.signer });
      expect(listed).toMatchObject([{ uuid: token.uuid, role: 'approver', expired: false }]);
      expect(listed[0].token).toBeUndefined();
      await server.asOperator('DELETE', `/operators/${owner.name}`);
      await server.asOperator('POST', '/operators', {
        name: owner.name,
        role: 'admin',
        keys: [owner.publicKey],
      });
      expect([await canRead(token), await canRead(owner)]).toEqual([401, 200]);
    });

    it('ends when it expires, is revoked, or loses the key that made it', async () => {
      const [owner, spare] = [await addOperator(server, 'viewer'), operatorKey()];
      await update(owner, owner, { add_keys: [spare.publicKey] });
      const tokens = [
        await scriptToken(server, spare, { lifetime: 3600 }),
        await scriptToken(server, spare),
        await scriptToken(server, owner),
        await scriptToken(server, spare),
      ];
      expect(await Promise.all(tokens.map(canRead))).toEqual([200, 200, 200, 200]);
      server.clock.advance(3_600_000);
      expect(await call(owner, 'DELETE', `/operator-tokens/${tokens[1].uuid}`)).toBe(204);
      await update(spare, owner, { remove_keys: [owner.fingerprint] });
      expect(await Promise.all(tokens.map(canRead))).toEqual([401, 401, 401, 200]);
      expect(await call(spare, 'POST', '/operator-tokens', { body: { lifetime: 366 * 86_400 } })).toBe(409);
    });

    it('needs its secret and a strict signature, works once a signature, and is named in the trail', async () => {
      const owner = await addOperator(server, 'admin');
      const token = await scriptToken(server, owner);
      expect(await canRead({ signer: hmacSigner(token.signer.keyId, Buffer.alloc(32)) })).toBe(401);
      expect(await call(token, 'GET', '/audit', { dateOnly: true })).toBe(401);
      expect(await call(owner, 'POST', '/operator-tokens', { dateOnly: true })).toBe(401);
      const request = {
        method: 'GET',
        target: '/operator',
        now: server.clock.now(),
        random: seededRandom('nonce'),
      };
      const headers = await signRequest(operatorTokenSigner(`\ufeff${token.token}\r\n`), request);
      const send = (at) => call({}, 'GET', '/operator', { headers }, at);
      expect([await send(server), await send(second)]).toEqual([200, 'Replayed']);
      await call(token, 'POST', '/pivtoken-serials', { body: { ca_dn: 'CN=Example', start: 1 } });
      expect(await trailOf(owner, 'serials.add')).toMatchObject([{ detail: { operator_token: token.uuid } }]);
    });

    it("gains nothing when its owner's authenticator is removed, and cannot lock its owner out", async () => {
      const owner = await addOperator(server, 'admin');
      const [strong, weak] = [
        await scriptToken(server, owner),
        await scriptToken(server, owner, { role: 'viewer' }),
      ];
      const app = await enrol(server, owner);
      expect(await guarded(strong, app.wrong())).toBe('KeyRequired');
      expect(await call(owner, 'DELETE', `/operators/${owner.name}/totp`, { code: app.next() })).toBe(204);
      expect([await guarded(owner), await canRead(strong), await canRead(weak)]).toEqual([200, 401, 200]);
    });
  });

  describe('an authenticator', () => {
    const offerTo = async ({ signer: as }, code = undefined) =>
      authenticator(server, (await server.ok('POST', '/operator/totp', { as, code })).secret);
    const confirm = (who, code) => call(who, 'PUT', '/operator/totp', { body: { code } });

    it('takes effect with its first right code, within 15 minutes', async () => {
      const admin = await addOperator(server, 'admin');
      const stale = await offerTo(admin);
      server.clock.advance(15 * 60_000);
      expect(await confirm(admin, stale.next())).toBe(409);
      const app = await offerTo(admin);
      expect([await confirm(admin, app.wrong()), await guarded(admin)]).toEqual(['CodeWrong', 200]);
      server.clock.advance(1000);
      const first = app.next();
      expect(await confirm(admin, first)).toBe(200);
      expect([await guarded(admin), await guarded(admin, first)]).toEqual(['CodeRequired', 'CodeUsed']);
      expect(await confirm(admin, app.next())).toBe(409);
    });

    it('stays in force until its replacement is confirmed', async () => {
      const admin = await enrolledAdmin();
      const fresh = await offerTo(admin, admin.app.next());
      expect([await guarded(admin), await guarded(admin, admin.app.next())]).toEqual(['CodeRequired', 200]);
      expect(await confirm(admin, fresh.next())).toBe(200);
      expect([await guarded(admin, fresh.next()), await guarded(admin, admin.app.next())]).toEqual([
        200,
        'CodeWrong',
      ]);
    });

    it('gives a code that works once among racing requests on two servers', async () => {
      const admin = await enrolledAdmin();
      const code = admin.app.next();
      const results = await Promise.all(
        [server, second, server, second].map((at) => guarded(admin, code, at)),
      );
      expect(results.toSorted()).toEqual([200, 'CodeUsed', 'CodeUsed', 'CodeUsed']);
    });

    it('doubles its delay with each wrong code, on every server, until a right one', async () => {
      const admin = await enrolledAdmin();
      for (let failures = 0; failures < 18; failures++) {
        expect(await guarded(admin, admin.app.wrong(), failures % 2 ? server : second)).toBe('CodeWrong');
        server.clock.advance(Math.min(2 ** failures, 86_400) * 1000 - (failures === 17 ? 600_000 : 0));
      }
      expect(await guarded(admin, admin.app.next())).toBe('CodeDelayed');
      expect(await canRead(admin)).toBe(200);
      server.clock.advance(600_000);
      expect(await guarded(admin, admin.app.next())).toBe(200);
      await guarded(admin, admin.app.wrong());
      const delays = (await trailOf(admin, 'totp.fail')).map(({ detail }) => detail.delay_seconds);
      expect(delays).toEqual([...Array.from({ length: 17 }, (_, power) => 2 ** power), 86_400, 1]);
    });

    it('looks at one of many guesses that arrive together', async () => {
      const admin = await enrolledAdmin();
      // Up to a delay that no slow machine outlasts.
      for (let failures = 0; failures < 9; failures++) {
        await guarded(admin, admin.app.wrong());
        server.clock.advance(2 ** failures * 1000);
      }
      const results = await Promise.all(
        [server, second, server, second].map((at) => guarded(admin, admin.app.wrong(), at)),
      );
      expect(results.toSorted()).toEqual(['CodeDelayed', 'CodeDelayed', 'CodeDelayed', 'CodeWrong']);
    });

    it('counts no code that a fresh, valid signature does not cover', async () => {
      const admin = await enrolledAdmin();
      const [wrong, right] = [admin.app.wrong(), admin.app.next()];
      const put = (who, options) => call(who, 'PUT', '/recovery_configs', options);
      const impostor = { signer: { ...operatorKey().signer, keyId: admin.fingerprint } };
      expect(await put(impostor, { code: wrong })).toBe(401);
      for (const code of [wrong, right]) {
        const headers = { 'x-totp-code': code };
        for (const options of [{ headers }, { headers, dateOnly: true }, { headers, code: '999999' }])
          expect(await put(admin, options)).toBe(401);
      }
      expect(await put(admin, { code: '12345' })).toBe(400);
      expect(await trailOf(admin, 'totp.fail')).toEqual([]);
      expect(await put(admin, { code: right })).toBe(200);
      const request = { method: 'PUT', target: '/recovery_configs', code: wrong, now: server.clock.now() };
      const headers = await signRequest(admin.signer, { ...request, random: seededRandom('nonce') });
      expect(await put({}, { headers })).toBe('CodeWrong');
      server.clock.advance(1000);
      expect(await put({}, { headers })).toBe('Replayed');
      expect(await trailOf(admin, 'totp.fail')).toHaveLength(1);
    });
  });
});
