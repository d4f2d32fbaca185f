// The shipped file in a real nginx on loopback. Only its addresses and paths are changed.
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { systemClock } from '../../src/common/clock.js';
import { MAX_WAIT_SECONDS } from '../../src/protocol/schemas/desired-state.js';
import { MAX_BODY_BYTES } from '../../src/server/http/reply.js';
import { apiAt, softwareCard, templateText } from '../support/api.js';
import { afterFile } from '../support/cleanup.js';
import { describeNeeding, ROOT } from '../support/needs.js';
import { freePort } from '../support/ports.js';
import { start, succeed, until } from '../support/processes.js';
import { operatorOf, pollingNode } from '../support/rotation.js';
import { scratchFolder } from '../support/scratch.js';
import { startServerProcess } from '../support/server.js';

const SHIPPED = readFileSync(join(ROOT, 'nginx/kbmapi.conf'), 'utf8');
const SECRET = '0123456789abcdef0123456789abcdef';
const [CLIENT, TRUSTED] = ['127.0.0.2', '127.0.0.3'];

async function startNginx(server, { upstreams = [new URL(server.url).host], edit = (text) => text } = {}) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const site = edit(SHIPPED)
    .replace('server 127.0.0.1:8443;', upstreams.map((each) => `server ${each};`).join(' '))
    .replace('listen 443', `listen 127.0.0.1:${port}`)
    .replace('listen [::]:443 ssl;', '')
    .replaceAll('/var/lib/kbmapi', server.dir)
    .replace('include /etc/nginx', `include ${folder}`);
  expect(site.match(/^ *listen /gm)).toHaveLength(1);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (use) => `${use}_temp_path ${use};`,
  );
  // A timeout outside the file must not take effect.
  const outer = `proxy_read_timeout 1ms; ${temporary.join(' ')}`;
  const main = 'daemon off; master_process off; pid nginx.pid; error_log stderr warn; events {}';
  writeFileSync(join(folder, 'kbmapi.secret'), `proxy_set_header Kbm-Proxy-Secret ${SECRET};\n`);
  writeFileSync(join(folder, 'nginx.conf'), `${main}\nhttp { ${outer}\n${site} }`);
  const nginx = start('nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
  afterFile(() => nginx.stop());
  await until(() => existsSync(join(folder, 'nginx.pid')), nginx.output);
  const url = `https://127.0.0.1:${port}`;
  return { ...server, url, nginx, ...apiAt({ ...server, url, clock: systemClock }) };
}

describeNeeding(['nginx'], 'the nginx configuration', () => {
  let server;
  let proxied;

  beforeAll(async () => {
    const secretFile = join(scratchFolder(), 'proxy.secret');
    writeFileSync(secretFile, SECRET);
    const env = {
      KBMAPI_TRUSTED_PROXIES: '127.0.0.1',
      KBMAPI_TRUSTED_NETWORKS: `127.0.0.1,${TRUSTED}`,
      KBMAPI_PROXY_SECRET_FILE: secretFile,
    };
    server = await startServerProcess({ env });
    proxied = await startNginx(server);
    await proxied.addConfiguration();
  });

  it('keeps signatures valid, and puts no body in a temporary file', async () => {
    const card = await proxied.register(softwareCard({ padding: 'x'.repeat(MAX_BODY_BYTES - 4096) }));
    // nginx would write this path otherwise if it were let.
    const path = `${card.path}/%70in?a=%2f+b`;
    const { body, headers } = await proxied.request('GET', path, { as: card.signer });
    expect([body.pin, headers.server]).toEqual([card.pin, expect.stringContaining('KBMAPI')]);
    const rewriting = await startNginx(server, {
      edit: (text) => text.replace('https://kbmapi;', 'https://kbmapi/;'),
    });
    expect((await rewriting.request('GET', path, { as: card.signer })).status).toBe(401);
    const { stdout } = await succeed('kbmctl', ['pivtoken', 'list'], {
      env: { ...server.env, KBMAPI_URL: proxied.url },
    });
    expect(stdout).toContain(card.guid);
    const pinned = (await succeed('kbmapi', ['fingerprint', '--dir', server.dir])).stdout;
    expect((await succeed('kbmctl', ['ca', proxied.url, '--ca-fingerprint', pinned])).stdout).toBe(server.ca);
    expect(proxied.nginx.output()).not.toContain('temporary file');
  });

  it('outwaits the longest poll that the API allows', async () => {
    const timeouts = [...SHIPPED.matchAll(/^ *proxy_read_timeout (\d+)s;/gm)];
    expect(timeouts.map(([, seconds]) => seconds >= MAX_WAIT_SECONDS + 30)).toEqual([true]);
    const card = await server.register();
    const { version } = await pollingNode(server, card).desired();
    const poll = async (at, wait) =>
      (await pollingNode(at, card).ask(`version=${version}&wait=${wait}`)).status;
    expect(await poll(proxied, MAX_WAIT_SECONDS + 1)).toBe(409);
    expect(await poll(proxied, 1)).toBe(200);
    // So it is that line which governs a poll.
    const hasty = await startNginx(server, {
      edit: (text) => text.replace(timeouts[0][0], 'proxy_read_timeout 100ms;'),
    });
    expect(await poll(hasty, MAX_WAIT_SECONDS)).toBe(504);
  });

  it('passes on the first line of a watch while the transition is running', async () => {
    await server.register();
    const operator = operatorOf(proxied);
    const uuid = await operator.add(2);
    await operator.begin('stage', uuid);
    const { events, closed } = await operator.watch(uuid);
    expect(events[0]).toMatchObject({ event: 'PROGRESS', transition: { state: 'running' } });
    // A buffer would have had to fill with heartbeats first.
    expect(events.filter(({ event }) => event === 'PROGRESS').length).toBeLessThan(3);
    await operator.begin('cancel', uuid);
    expect((await closed).at(-1).event).toBe('END');
  });

  it('sends no request to a second server, as nginx does by default', async () => {
    const [cert, key] = ['server.pem', 'server.key'].map((name) => readFileSync(join(server.dir, name)));
    const dying = https.createServer({ cert, key }, (request) => request.socket.destroy());
    await once(dying.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void dying.close());
    const upstreams = [`127.0.0.1:${dying.address().port}`, new URL(server.url).host];
    const status = async (at) => (await at.request('GET', '/health')).status;
    const shipped = await startNginx(server, { upstreams });
    expect([await status(shipped), await status(shipped), await status(shipped)]).toEqual([502, 200, 200]);
    const edit = (text) => text.replace('proxy_next_upstream off;', '');
    expect(await status(await startNginx(server, { upstreams, edit }))).toBe(200);
  });

  it('lets no client forge its address, and neither does a bare proxy_pass', async () => {
    const unsigned = async (at, localAddress, headers = {}) => {
      const options = { body: { template: templateText() }, localAddress, headers };
      return (await at.request('POST', '/recovery_configs', options)).status;
    };
    const forged = { 'x-forwarded-for': TRUSTED };
    const bare = await startNginx(server, {
      edit: (text) => text.replace(/^ *(proxy_set_header|include) .*/gm, ''),
    });
    for (const at of [proxied, bare])
      expect([await unsigned(at, CLIENT), await unsigned(at, CLIENT, forged)]).toEqual([401, 401]);
    await server.process.waitFor(new RegExp(`"status":401.*"address":"${CLIENT}"`));
    expect(await unsigned(proxied, TRUSTED)).toBeLessThan(300);
  });
});
