// What a checkout's library exports.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const isClass = (value) => /^class\b/.test(String(value));

/** Inherited ones count, so that a method may move to a base class. */
function membersOf(object) {
  if ([null, Object.prototype, Function.prototype, Error, Error.prototype].includes(object)) return [];
  const own = Object.getOwnPropertyNames(object).filter(
    (name) => !['constructor', 'length', 'name', 'prototype'].includes(name),
  );
  return [...own, ...membersOf(Object.getPrototypeOf(object))];
}

/** From the source, because a quick build has no declarations. */
function typeNames(checkout) {
  const source = readFileSync(join(checkout, 'src/index.ts'), 'utf8');
  return [...source.matchAll(/^export (type )?\{([^}]*)\}/gm)].flatMap(([, allTypes, names]) =>
    names
      .split(',')
      .flatMap((name) => ((allTypes || /\btype /.test(name)) && /\w+(?=\s*$)/.exec(name)) || []),
  );
}

/** `[subject, facts]` for the exports, each class, and each of the client's groups of calls. */
export async function listLibrary(checkout) {
  const library = await import(pathToFileURL(join(checkout, 'dist/index.js')));
  const exports = Object.entries(library);
  const client = new library.KbmapiClient({ urls: ['https://kbmapi.invalid'] });
  // Fields show only on an instance.
  const instances = [
    client,
    new library.KbmError('Code', 'message'),
    new library.ApiError({ status: 404, code: 'Code', message: 'message' }),
    library.EcPrivateKey.generate('nistp256', randomBytes),
  ];
  const fieldsOf = (type) => instances.filter((each) => each.constructor === type).flatMap(Object.keys);
  return [
    ['library', exports.map(([name, value]) => `${isClass(value) ? 'class' : typeof value} ${name}`)],
    ['library types', typeNames(checkout)],
    ...exports
      .filter(([, value]) => isClass(value))
      .map(([name, value]) => [
        `class ${name}`,
        [
          ...fieldsOf(value),
          ...membersOf(value.prototype),
          ...membersOf(value).map((member) => `static ${member}`),
        ],
      ]),
    ...Object.entries(client).map(([name, calls]) => [
      `KbmapiClient.${name}`,
      membersOf(Object.getPrototypeOf(calls)),
    ]),
  ];
}
