// In a network namespace, where a wildcard address reaches nothing but its own loopback.
import { expect, it } from 'vitest';
import { describeNeeding } from '../support/needs.js';
import { executable, run, start } from '../support/processes.js';
import { serverFolder } from '../support/server.js';

const ASK = `
  const ask = (host) => fetch('http://' + host + ':8443/health').then(({ status }) => status, () => 'refused');
  Promise.all(['127.0.0.1', '[::1]'].map(ask)).then((answers) => console.log(answers.join(' ')));
`;

describeNeeding(['unshare', 'nsenter', 'ip'], 'a server on one port', () => {
  it.each([
    ['0.0.0.0 [::]', '200 200'],
    ['[::] 0.0.0.0', '200 200'],
    ['[::]', '200 200'],
    ['0.0.0.0', '200 refused'],
  ])('of %s answers IPv4 and IPv6 with %s', async (hosts, answers) => {
    const addresses = hosts.split(' ').flatMap((host) => ['--listen', `http://${host}:8443`]);
    const serve = [executable('kbmapi'), 'serve', '--dir', (await serverFolder()).dir, ...addresses];
    const server = start('unshare', ['-rn', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', ...serve]);
    await server.waitFor(/^listening on/m);
    const inside = ['-t', String(server.child.pid), '-U', '-n', '--preserve-credentials'];
    expect((await run('nsenter', [...inside, process.execPath, '-e', ASK])).stdout).toBe(`${answers}\n`);
    await server.stop();
  });
});
