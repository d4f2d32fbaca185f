// Puts together the scripts that dpkg and rpm run, from packaging/scripts/.
import { existsSync } from 'node:fs';
import { readText } from './tools.js';

const read = (name) => readText(`packaging/scripts/${name}.sh`);

/** Each must stand alone, because it may run when none of the package's files are there. `call` is its last line. */
export function packageScript(name, formatName, call) {
  if (!existsSync(`packaging/scripts/${name}.sh`)) return undefined;
  return [read(formatName), read('services'), read('from-npm'), read(name), `${call}\n`].join('\n');
}
