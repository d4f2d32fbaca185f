import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { sha256 } from '../../dist/common/bytes.js';
import { EcPrivateKey, ecToKeyObject } from '../../dist/common/crypto/ec.js';
import { encodeRequest } from './load.js';

/** Tang remembers nothing between requests, so it gains nothing from seeing a point again. */
const POINTS = 64;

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

/**
 * A process for each connection, as with Debian's tangd.socket, but without the cost of a unit for each.
 * tangd writes a reply in pieces, so without `nodelay` each one on a kept connection waits 40 ms for an ACK.
 */
export async function startTang(shop) {
  const folder = shop.newPath('tang');
  mkdirSync(folder);
  shop.run(['/usr/libexec/tangd-keygen', folder]);
  const listen = 'TCP4-LISTEN:0,bind=127.0.0.1,fork,nodelay,backlog=4096';
  const process = shop.start([
    'socat',
    '-d',
    '-d',
    listen,
    `EXEC:/usr/libexec/tangd ${basename(folder)},nofork`,
  ]);
  const port = Number((await process.waitFor(/listening on .*:(\d+)\n/))[1]);
  const known = recoveries(folder);
  return { port, process, calls: (length) => Array.from({ length }, (_, index) => known[index % POINTS]) };
}
