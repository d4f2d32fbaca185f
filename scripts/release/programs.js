// Runs the executables of any built checkout, which need not be this one.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';

/** Programs run in `folder`, and find commands there first. They inherit no setting that could lead to a real card or server. */
export function programsOf(checkout, folder) {
  const { bin } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
  const env = {
    PATH: `${join(folder, 'bin')}:${process.env.PATH}:/usr/sbin:/sbin`,
    PCSCLITE_CSOCK_NAME: '/nonexistent/pcscd.comm',
  };

  /** `command` is split at spaces, unless it is an array. */
  function callOf(command, extraEnv) {
    const [name, ...args] = typeof command === 'string' ? command.split(' ') : command;
    const options = { cwd: folder, env: { ...env, ...extraEnv } };
    return bin[name]
      ? [process.execPath, [join(checkout, bin[name]), ...args], options]
      : [name, args, options];
  }

  /** Gives the output, and throws unless the program succeeds. */
  async function run(command, extraEnv = {}, encoding = 'utf8') {
    const [program, args, options] = callOf(command, extraEnv);
    const running = promisify(execFile)(program, args, { ...options, encoding });
    running.child.stdin.end();
    return (await running).stdout;
  }

  /** Serves the folder `server` while `use` runs, and gives it the URL. */
  async function serving(scheme, extraEnv, use) {
    const command = `kbmapi serve --dir server --log-level error --listen ${scheme}://127.0.0.1:0`;
    const [program, args, options] = callOf(command, extraEnv);
    const server = spawn(program, args, { ...options, stdio: ['ignore', 'pipe', 'inherit'] });
    const ended = once(server, 'close');
    try {
      for await (const line of createInterface(server.stdout))
        if (line.startsWith('listening on ')) return await use(line.split(' ').at(-1));
      throw new Error('the server did not start');
    } finally {
      server.kill();
      await ended;
    }
  }

  return { names: Object.keys(bin), env, run, serving };
}
