import { once } from 'node:events';
import net from 'node:net';

/** A port of 127.0.0.1 for a program that cannot pick its own. */
export async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}
