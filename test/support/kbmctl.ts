import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, succeed } from './processes.js';
import { scratchFolder } from './scratch.js';

/** A string is split at spaces. */
const words = (args) => (typeof args === 'string' ? args.split(' ') : args);

/** The real executable, pointed at `server` with its operator's key. */
export function kbmctlFor(server) {
  const using =
    (runner) =>
    (args, { env = {}, ...options } = {}) =>
      runner('kbmctl', words(args), { env: { ...server.env, ...env }, ...options });
  return {
    run: using(run),
    /** The output of a command that must succeed. */
    out: async (args, options = undefined) => (await using(succeed)(args, options)).stdout,
  };
}

export const jsonLines = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

export function scratchFile(contents) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, contents);
  return path;
}
