import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { scratchFolder } from './scratch.js';

export const SECRET = 'a secret that only the listener shares';

/** Answers each delivery with what `listener.status` then is, or not at all if that is undefined. */
export async function startListener(status) {
  const listener = { status, deliveries: [] };
  const http = createServer(async (request, response) => {
    const body = await text(request);
    listener.deliveries.push({ headers: request.headers, body, event: JSON.parse(body) });
    if (listener.status) response.writeHead(listener.status, { location: '/elsewhere' }).end();
  });
  await once(http.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void http.close().closeAllConnections());
  const webhookSecretFile = join(scratchFolder(), 'secret');
  writeFileSync(webhookSecretFile, `\uFEFF${SECRET}\r\n`);
  listener.settings = { webhookUrl: `http://127.0.0.1:${http.address().port}/hook`, webhookSecretFile };
  return listener;
}

export const queued = ({ services }) =>
  services.store.reader.selectFrom('announcements').selectAll().execute();
