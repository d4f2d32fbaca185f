// The settings and environment variables of a checkout's executables.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const READERS = {
  kbmapi: 'kbmapi backup --dir unknown never-written',
  kbmctl: 'kbmctl pivtoken list --config unknown/settings.json',
  kbmadm: 'kbmadm status --config unknown/settings.json',
  kbmd: 'kbmd --once --config unknown/settings.json',
};

/** A program that is given a setting unlike any of its own refuses to start, and names them all. */
export function listSettings(run, folder) {
  mkdirSync(join(folder, 'unknown'));
  writeFileSync(join(folder, 'unknown/settings.json'), '{"0000000000000000": 0}');
  return Promise.all(
    Object.entries(READERS).map(async ([name, command]) => {
      const refusal = await run(command).catch(({ stderr }) => stderr);
      const names = /The settings are: ([\w, ]+)\./.exec(refusal)?.[1];
      if (!names) throw new Error(`${name} did not list its settings: ${refusal}`);
      return [`settings of ${name}`, names.split(', ')];
    }),
  );
}

/** Those that the built code holds as a whole string or reads as a property. A mention in a message does not count. */
export function listVariables(checkout) {
  const dist = join(checkout, 'dist');
  const names = readdirSync(dist, { recursive: true })
    .filter((path) => path.endsWith('.js'))
    .flatMap(
      (path) =>
        readFileSync(join(dist, path), 'utf8').match(/(?<=")KBM[A-Z]*_\w+(?=")|(?<=env\.)KBM\w+/g) ?? [],
    );
  return [['environment', names]];
}
