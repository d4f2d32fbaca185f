import { readFileSync, renameSync, rmdirSync, mkdirSync, writeFileSync } from 'node:fs';
import { execute } from './commands.js';

function lock(folder) {
  for (let tries = 0; ; tries++) {
    try {
      return mkdirSync(folder);
    } catch (error) {
      if (error.code !== 'EEXIST' || tries > 6000) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    }
  }
}

/** Gives `change` the state in the file, and saves what it makes of it. Commands may run side by side. */
export function withStateFile(file, change) {
  lock(`${file}.lock`);
  try {
    const state = JSON.parse(readFileSync(file, 'utf8'));
    const result = change(state);
    writeFileSync(`${file}.new`, JSON.stringify(state));
    renameSync(`${file}.new`, file);
    return result;
  } finally {
    rmdirSync(`${file}.lock`);
  }
}

/** The body of the `zfs` and `zpool` executables. */
export function main(program, file) {
  const args = process.argv.slice(2);
  const input = ['create', 'load-key', 'change-key'].includes(args[0]) ? readFileSync(0) : undefined;
  const { code, stdout, stderr } = withStateFile(file, (state) => execute(state, program, args, input));
  process.stdout.write(stdout);
  process.stderr.write(stderr);
  if (code === null) process.kill(process.pid, 'SIGKILL');
  process.exitCode = code;
}
