// Finds every file that a command can load, on any path, from esbuild's metafiles.
import { existsSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { build } from 'esbuild';
import { compile, moduleOf } from '../../scripts/lib/compile.js';
import { ADDON_PATHS } from './addons.js';
import { readText } from './tools.js';

/** Libraries try these and do without. Each gets a stand-in that throws, or Node would look outside the package. */
const LEFT_OUT = ['dtrace-provider', 'pg-native'];

/** The ways in which src/ loads a file unseen by esbuild: with a `require`, or in another process or thread. */
const REQUIRED = /\b(?:require|createRequire\(.*\))\('([^']+)'\)/g;
const STARTED = /new URL\('(dist\/[^']+)', PACKAGE_ROOT\)/g;
const captures = (text, pattern) => [...text.matchAll(pattern)].map(([, path]) => path);

/** Undefined if the source loads something that it does not name. */
export function loadsUnseenIn(source) {
  const text = source.replace(/^\s*(\/\/|\/?\*).*/gm, '');
  const [required, started] = [captures(text, REQUIRED), captures(text, STARTED)];
  const isUnclear =
    /(?<![.\w])(import|require|createRequire\(.*\))\(\s*[^\s')]/.test(text) ||
    (/\b(fork|new Worker)\(/.test(text) && started.length === 0);
  return isUnclear ? undefined : { required, started };
}

/** Node reads these to find a file, and to learn whether it is an ES module. */
function manifestsAbove(path) {
  const folder = dirname(path);
  if (!moduleOf(folder)) return [];
  return [join(folder, 'package.json'), ...manifestsAbove(folder)].filter(existsSync);
}

/** The files in node_modules that loading `name` takes. */
async function traceModule(name, isRequired) {
  const { metafile } = await build({
    stdin: { contents: `${isRequired ? 'require' : 'import'}(${JSON.stringify(name)})`, resolveDir: '.' },
    ...{ platform: 'node', conditions: ['module-sync'], mainFields: ['main'] },
    ...{ bundle: true, write: false, metafile: true, logLevel: 'error', external: LEFT_OUT },
  });
  const { '<stdin>': entry, ...inputs } = metafile.inputs;
  const outside = [entry, ...Object.values(inputs)]
    .flatMap(({ imports }) => imports)
    .filter(({ external, path }) => external && !isBuiltin(path) && path !== '<runtime>');
  const unknown = outside.find(({ path }) => !LEFT_OUT.includes(path));
  if (unknown) throw new Error(`${name} loads ${unknown.path}, which is neither installed nor in LEFT_OUT`);
  const modules = [...new Set(Object.keys(inputs).map(moduleOf))];
  return [
    ...[...Object.keys(inputs), ...Object.keys(inputs).flatMap(manifestsAbove)].map((path) => ({
      path,
      from: path,
      sources: [path],
    })),
    ...ADDON_PATHS.filter((path) => modules.includes(moduleOf(path))).map(addon),
    ...outside.map(({ path }) => ({
      path: `node_modules/${path}/index.js`,
      text: `throw Object.assign(new Error('${path} is not part of kbm'), { code: 'MODULE_NOT_FOUND' });\n`,
      sources: [],
    })),
  ];
}

const addon = (path) => ({ path, isAddon: true, sources: [path] });

/**
 * Compiles into `folder`/dist, and returns a function from a command's main file to all that it can load. A file has
 * its `path` below the root of kbm and the `sources` that went into it. It is a copy `from` a file, a `text` or an addon.
 */
export async function compileCode(folder) {
  const { library, commands } = await compile(join(folder, 'dist'));
  const outputs = new Map(
    Object.entries({ ...library.outputs, ...commands.outputs }).map(([path, output]) => [
      relative(folder, path),
      output,
    ]),
  );
  const traces = new Map();

  async function visitName(name, isRequired, found) {
    if (isBuiltin(name)) return;
    const key = `${name} ${isRequired}`;
    const addonPath = ADDON_PATHS.find((path) => [join(name), join('node_modules', name)].includes(path));
    if (!traces.has(key))
      traces.set(key, addonPath ? [addon(addonPath)] : await traceModule(name, isRequired));
    for (const file of traces.get(key)) found.set(file.path, file);
  }

  async function visit(path, found) {
    if (found.has(path)) return;
    if (!outputs.has(path)) throw new Error(`${path} is loaded, and is not built`);
    const { imports, inputs, entryPoint } = outputs.get(path);
    const sources = Object.keys(inputs);
    found.set(path, { path, from: join(folder, path), sources, entryPoint });
    for (const { path: name, kind, external } of imports) {
      if (!external) await visit(relative(folder, name), found);
      else if (name.startsWith('.')) await visit(join(dirname(path), name), found);
      else await visitName(name, kind === 'require-call', found);
    }
    for (const source of sources.filter((name) => name.startsWith('src/'))) {
      const loads = loadsUnseenIn(readText(source));
      if (!loads) throw new Error(`cannot tell what ${source} loads: see packaging/builder/code.js`);
      for (const name of loads.required) await visitName(name, true, found);
      for (const name of loads.started) await visit(name, found);
    }
  }

  return async (main) => {
    const found = new Map();
    await visit(main, found);
    return [...found.values()];
  };
}
