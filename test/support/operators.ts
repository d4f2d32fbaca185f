import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { operatorTokenSigner } from '../../src/protocol/operator-token.js';
import { keySigner } from '../../src/protocol/signature.js';
import { stepAt, totpCode } from '../../src/protocol/totp.js';
import { softwareKey } from './api.js';
import { scratchFolder } from './scratch.js';

export function operatorKey() {
  const key = softwareKey();
  const signer = keySigner(key);
  return { key, signer, publicKey: formatSshKey(key), fingerprint: signer.keyId };
}

/** Added by the server's first admin, who must not be enrolled. `env` points kbmctl at the server as them. */
export async function addOperator(server, role, name = `${role}-${randomBytes(4).toString('hex')}`) {
  const made = operatorKey();
  await server.ok('POST', '/operators', {
    as: server.operator,
    body: { name, role, keys: [made.publicKey] },
  });
  const keyFile = join(scratchFolder(), 'operator.key');
  writeFileSync(keyFile, made.key.export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
  return { ...made, name, role, keyFile, env: { ...server.env, KBMAPI_IDENTITY: keyFile } };
}

/** What an app does with a secret in base32. */
export function authenticator({ clock }, base32) {
  const digits = [...base32].map((letter) => 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567'.indexOf(letter));
  const bits = digits.map((digit) => digit.toString(2).padStart(5, '0')).join('');
  const secret = Buffer.from(bits.match(/.{8}/g).map((byte) => Number.parseInt(byte, 2)));
  const near = (drift) => totpCode(secret, stepAt(clock.now()) + drift);
  let used = 0;
  return {
    base32,
    secret,
    near,
    wrong: () =>
      ['000000', '111111', '222222', '333333', '444444'].find(
        (code) => ![-1, 0, 1, 2].map(near).includes(code),
      ),
    /** A right code that is unused. Past the second in 30 s, it has to move the server's clock. */
    next() {
      used = Math.max(used + 1, stepAt(clock.now()));
      if (used > stepAt(clock.now()) + 1) clock.advance(30_000);
      return totpCode(secret, used);
    },
  };
}

/** Returns the operator's `authenticator`. Enrolling takes its first code. */
export async function enrol(server, { signer: as }) {
  const app = authenticator(server, (await server.ok('POST', '/operator/totp', { as })).secret);
  await server.ok('PUT', '/operator/totp', { as, body: { code: app.next() } });
  return app;
}

/** A token with its owner's role unless `body` says otherwise. `env` points kbmctl at the server with it. */
export async function scriptToken(server, { signer: as, role }, { code = undefined, ...body } = {}) {
  const made = await server.ok('POST', '/operator-tokens', { as, code, body: { role, ...body } });
  return {
    ...made,
    signer: operatorTokenSigner(made.token),
    env: { ...server.env, KBMAPI_TOKEN: made.token },
  };
}
