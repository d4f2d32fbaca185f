import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { sha256 } from '../../dist/common/bytes.js';
import { EcPrivateKey, ecToKeyObject } from '../../dist/common/ec.js';
import { encodeRequest } from './load.js';

/** Tang remembers nothing between requests, so it gains nothing from seeing a point again. */
const POINTS = 64;

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** The requests of `clevis decrypt`, each with the X coordinate that a right answer has. */
function recoveries(folder) {
  const keys = readdirSync(folder).map((name) => JSON.parse(readFileSync(join(folder, name), 'utf8')));
  const { crv, kty, x, y, d } = keys.find(({ alg }) => alg === 'ECMR');
  const thumbprint = sha256(JSON.stringify({ crv, kty, x, y })).toString('base64url');
  const exchangeKey = new EcPrivateKey('nistp521', Buffer.from(d, 'base64url'));
  return Array.from({ length: POINTS }, () => {
    const { publicKey } = EcPrivateKey.generate('nistp521');
    const body = JSON.stringify({ alg: 'ECMR', ...ecToKeyObject(publicKey).export({ format: 'jwk' }) });
    return {
      request: encodeRequest('POST', `/rec/${thumbprint}`, { 'content-type': 'application/jwk+json' }, body),
      expected: exchangeKey.sharedSecret(publicKey).toString('base64url'),
    };
  });
}

/** As Debian's tangd.socket runs it, with a process for each connection, but without the cost of a unit for each. */
export async function startTang(shop) {
  const [folder, port] = [shop.newPath('tang'), await freePort()];
  mkdirSync(folder);
  shop.run(['/usr/libexec/tangd-keygen', folder]);
  const listen = ['systemd-socket-activate', '--accept', '--inetd', '--listen', `127.0.0.1:${port}`];
  const process = shop.start([...listen, '/usr/libexec/tangd', folder]);
  await process.waitFor(/Listening on/);
  const known = recoveries(folder);
  return { port, process, calls: (length) => Array.from({ length }, (_, index) => known[index % POINTS]) };
}
