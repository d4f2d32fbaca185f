import { succeed } from './processes.js';

// Node cannot bind the asking end of a Unix socket.
const PROGRAM = `
import os, socket, sys
path, user, *addresses = sys.argv[1:]
if user: os.setuid(int(user))
connections = []
for address in addresses:
    connection = socket.socket(socket.AF_UNIX)
    if address: connection.bind('\\0' + os.urandom(8).hex() + address)
    connection.connect(path)
    connection.shutdown(socket.SHUT_WR)
    connections.append(connection)
for connection in connections: print(connection.makefile('rb').read().hex())
`;

/** Connects once from each address, all before reading. Fails on a reset, as systemd-cryptsetup does. */
export async function askFrom(path, addresses, user = '') {
  const { stdout } = await succeed('python3', ['-c', PROGRAM, path, user, ...addresses], { cwd: '/' });
  return addresses.map((_, index) => Buffer.from(stdout.split('\n')[index], 'hex'));
}

/** Asks as systemd-cryptsetup does for each of these names in crypttab. */
export const askForKeys = (path, ...names) =>
  askFrom(
    path,
    names.map((name) => `/cryptsetup/${name}`),
  );

export const NOTHING = Buffer.alloc(0);
