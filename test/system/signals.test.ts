// Each process here is our own child, and any debugger that it opens is on a free port of 127.0.0.1.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';
import { executable, start, succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder, startServerProcess } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const NODE = process.env.KBM_TEST_NODE ?? process.execPath;

/**
 * Loaded before the program. It holds the process open, and on SIGUSR2 says whether its debugger is on. With EARLY it
 * also lets SIGUSR1 in before the program's first line.
 */
const PROBE = `
  const inspector = require('node:inspector');
  if (require('node:worker_threads').isMainThread) {
    setInterval(() => {}, 1000);
    process.on('SIGUSR2', () => setTimeout(() => console.log('debugger', inspector.url() ? 'on' : 'off'), 50));
    if (process.env.EARLY) {
      process.kill(process.pid, 'SIGUSR1');
      while (!inspector.url());
    }
  }
`;
const probe = join(scratchFolder(), 'probe.cjs');
writeFileSync(probe, PROBE);
const env = { NODE_OPTIONS: `--inspect-port=127.0.0.1:0 --require ${probe}` };

async function debuggerOf(started) {
  started.child.kill('SIGUSR2');
  const [, state] = await started.waitFor(/^debugger (\w+)/m);
  await started.stop('SIGKILL');
  return state;
}

describe('SIGUSR1', () => {
  it('opens the debugger of a plain Node process', async () => {
    const plain = start(NODE, ['-e', 'console.log("up")'], { env });
    await plain.waitFor(/^up/m);
    plain.child.kill('SIGUSR1');
    await plain.waitFor(/Debugger listening/);
    expect(await debuggerOf(plain)).toBe('on');
  });

  it.each(['kbmapi', 'kbmd', 'kbmadm', 'kbmctl', 'kbm-vcard'])(
    'leaves none open in %s, even if it came while Node was starting',
    async (name) => {
      const command = start(NODE, [executable(name), '--version'], { env: { ...env, EARLY: '1' } });
      await command.waitFor(/^\d+\.\d+\.\d+$/m);
      command.child.kill('SIGUSR1');
      expect(await debuggerOf(command)).toBe('off');
    },
  );

  it('opens none in a server that is at work', async () => {
    const server = await startServerProcess({ env });
    await server.addConfiguration();
    server.process.child.kill('SIGUSR1');
    await server.register();
    expect(await debuggerOf(server.process)).toBe('off');
  });

  it('opens none in the PC/SC helper', async () => {
    const options = { execPath: NODE, execArgv: [], silent: true, env: { ...process.env, ...env } };
    const helper = fork(join(ROOT, 'dist/piv/pcsc-helper.js'), options);
    try {
      helper.send({ call: 'disconnect' });
      await once(helper, 'message');
      helper.kill('SIGUSR1');
      helper.kill('SIGUSR2');
      expect(String(await once(helper.stdout, 'data'))).toBe('debugger off\n');
    } finally {
      helper.kill('SIGKILL');
    }
  });

  it('is not confused with --inspect, which somebody asked for', async () => {
    const command = start(NODE, ['--inspect=127.0.0.1:0', executable('kbmctl'), '--version'], { env });
    await command.waitFor(/^\d+\.\d+\.\d+$/m);
    expect(await debuggerOf(command)).toBe('on');
  });
});

describe('SIGHUP', () => {
  /** Opening a pipe waits for its reader, so the signal comes while the settings are being read. */
  async function hangUpWhileStarting(path, settings, launch) {
    await succeed('sh', ['-c', 'rm -f "$0" && mkfifo "$0"', path]);
    const started = launch();
    const pipe = await open(path, 'w');
    started.child.kill('SIGHUP');
    await pipe.writeFile(settings).catch(() => undefined);
    await pipe.close();
    return started;
  }

  it('waits for a server that is starting, and still ends other commands', async () => {
    const { dir } = await serverFolder();
    const hangUp = (...args) =>
      hangUpWhileStarting(join(dir, 'settings.json'), '{}', () => start('kbmapi', [...args, '--dir', dir]));
    const server = await hangUp('serve', '--listen', 'https://127.0.0.1:0');
    await server.waitFor(/reloaded the certificate/);
    expect((await server.stop()).code).toBe(0);
    expect((await (await hangUp('cert')).finished).signal).toBe('SIGHUP');
  });

  it('does not end kbmd, starting or running', async () => {
    const server = await startServerProcess();
    const node = nodeCommands({ ...server.env, KBM_CARD: 'virtual:node.card' });
    await node.newCardFile('node.card');
    const daemon = await hangUpWhileStarting(node.path('node.json'), '{}', () =>
      node.start('kbmd --volume file:absent.ebox'),
    );
    await daemon.waitFor(/SIGHUP changes nothing[^]*"started"/);
    daemon.child.kill('SIGHUP');
    await daemon.waitFor(/"started"[^]*SIGHUP changes nothing/);
    expect((await daemon.stop()).code).toBe(0);
    await server.stop();
  });
});
