// Node's HTTPS server with nothing behind it, which is the least that a boot can cost.
import { constants } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';

const [cert, key] = ['server.pem', 'server.key'].map((name) => readFileSync(join(process.argv[2], name)));
const server = createServer({ cert, key, secureOptions: constants.SSL_OP_NO_TICKET }, (_, reply) =>
  reply.end('bare'),
);
server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () =>
  console.log(`port ${server.address().port}`),
);
