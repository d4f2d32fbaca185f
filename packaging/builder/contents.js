// Decides which package holds each file of code.
import { COMMON, PACKAGES } from '../packages.js';
import { compileCode } from './code.js';
import { readJson } from './tools.js';

/** From each package's name to its files, as code.js describes them. */
export async function divideCode(folder, packages = PACKAGES) {
  const filesLoadedBy = await compileCode(folder);
  const owned = new Map();
  for (const [command, main] of Object.entries(readJson('package.json').bin)) {
    const name = Object.keys(packages).find((name) => packages[name].commands.includes(command));
    if (!name) throw new Error(`no package in packaging/packages.js has the command ${command}`);
    for (const file of await filesLoadedBy(main)) {
      const isShared = (owned.get(file.path)?.owner ?? name) !== name;
      owned.set(file.path, { ...file, owner: isShared ? COMMON : name });
    }
  }
  const division = {};
  for (const [name, { without }] of Object.entries(packages)) {
    division[name] = [...owned.values()].filter(({ owner }) => owner === name);
    const unwanted = division[name].flatMap(({ sources }) => sources).find((path) => without?.test(path));
    if (unwanted) throw new Error(`${name} would hold ${unwanted}`);
  }
  return division;
}
