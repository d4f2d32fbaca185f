// Connections that do what no HTTP library would.
import { once } from 'node:events';
import net from 'node:net';
import { afterFile } from './cleanup.js';

export const requestText = (path) => `GET ${path} HTTP/1.1\r\nHost: x\r\n\r\n`;

/** To a server on plain HTTP, from an address on the loopback network. */
export async function connectTo({ url }, from = '127.0.0.1') {
  const socket = net.connect({ host: '127.0.0.1', port: Number(new URL(url).port), localAddress: from });
  afterFile(() => socket.destroy());
  const connection = {
    socket,
    /** Of the replies so far. Their bodies are not kept. */
    statuses: [],
    closed: new Promise((resolve) => socket.on('close', resolve)),
    ask: (...paths) => socket.write(paths.map(requestText).join('')),
  };
  let tail = '';
  socket.on('error', () => {}).setEncoding('latin1');
  socket.on('data', (chunk) => {
    const text = tail + chunk;
    for (const [, status] of text.matchAll(/HTTP\/1\.1 (\d{3})/g)) connection.statuses.push(Number(status));
    tail = text.slice(-11);
  });
  await once(socket, 'connect').catch(() => {});
  return connection;
}

/** In order, so that the first is the oldest. */
export async function connectMany(server, count, from) {
  const connections = [];
  while (connections.length < count) connections.push(await connectTo(server, from));
  return connections;
}
