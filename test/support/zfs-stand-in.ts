import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KbmError } from '../../src/common/errors.js';
import { runCommand } from '../../src/volume/runner.js';
import { scratchFolder } from './scratch.js';
import { execute } from './zfs/commands.js';
import { pipeline } from './zfs/copies.js';
import { withStateFile } from './zfs/main.js';
import { emptyState, powerCut } from './zfs/model.js';

function reboot(state) {
  powerCut(state);
  for (const pool of Object.keys(state.pools)) execute(state, 'zpool', ['import', '-N', pool]);
}

function standIn(withState, otherPrograms) {
  const command = (program, args, input?) => withState((state) => execute(state, program, args, input));
  const succeed = (program) => (args, input?) => {
    const result = command(program, typeof args === 'string' ? args.split(' ') : args, input);
    if (result.code !== 0) throw new Error(`${program} ${args} failed: ${result.stderr}`);
    return result.stdout;
  };
  return {
    /** Gives a function the state, to read or change. */
    withState,
    /** A CommandRunner. */
    async run(given) {
      if (!['zfs', 'zpool'].includes(given.program)) return otherPrograms(given);
      const result = command(given.program, given.args, given.input);
      if (result.code === null) throw new KbmError('ProgramFailed', `${given.program} was ended by SIGABRT`);
      return result;
    },
    /** For setting up and checking: `zfs('create tank/a')` gives the output, and throws on failure. */
    zfs: succeed('zfs'),
    zpool: succeed('zpool'),
    /** Runs a line such as `zfs send -w -p a@1 | zfs recv -u b`. */
    pipe: (line) => withState((state) => pipeline(state, line)),
    /** Keeps a mounted file system or a zvol in use, until what it returns is called. */
    use(name) {
      withState((state) => (state.datasets[name].isBusy = true));
      return () => withState((state) => delete state.datasets[name].isBusy);
    },
    /** Gives the `keylocation` of a file that holds the key. */
    keyFile: (key) =>
      withState(({ keyFiles }) => {
        const location = `file:///etc/key-${Object.keys(keyFiles).length}`;
        keyFiles[location] = key.toString('hex');
        return location;
      }),
    save: () => withState((state) => structuredClone(state)),
    /** Also reboots. */
    restore: (saved) => withState((state) => reboot(Object.assign(state, structuredClone(saved)))),
    /** Leaves every pool imported, with no key loaded and nothing mounted. */
    reboot: () => withState(reboot),
  };
}

/** `zfs` and `zpool` in this process. Other programs go to `otherPrograms`. */
export function zfsStandIn(state = emptyState(), otherPrograms = runCommand) {
  return { state, ...standIn((use) => use(state), otherPrograms) };
}

/** The same as executables, with their state in a file. Start commands with `env`, which puts them first on PATH. */
export function zfsExecutables() {
  const folder = scratchFolder();
  const file = join(folder, 'state.json');
  const main = new URL('zfs/main.js', import.meta.url).href;
  writeFileSync(file, JSON.stringify(emptyState()));
  for (const program of ['zfs', 'zpool']) {
    const call = `import(${JSON.stringify(main)}).then(({ main }) => main('${program}', ${JSON.stringify(file)}));`;
    writeFileSync(join(folder, program), `#!${process.execPath}\n${call}\n`, { mode: 0o755 });
  }
  const env = { PATH: `${folder}:${process.env.PATH}:/usr/sbin:/sbin` };
  return { folder, env, ...standIn((use) => withStateFile(file, use), runCommand) };
}
