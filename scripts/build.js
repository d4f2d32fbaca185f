// Builds dist/. Type errors are `npm run lint`'s job. With --quick, the library's declarations are left out.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const KBMADM = 'src/cli/kbmadm/main.ts';
/** As literals, these are compiled with their file even if they never run. */
const LAZY_PATTERNS = { 'regexp-unicode-property-escapes': false, 'regexp-set-notation': false };
const common = { outbase: 'src', outdir: 'dist', platform: 'node', target: 'node20', format: 'esm' };

/** A file for each source file, importing its dependencies as usual. */
function buildLibrary() {
  const sources = readdirSync('src', { recursive: true }).filter((path) =>
    /^(?!cli\/).*(?<!\.d)\.ts$/.test(path),
  );
  return build({ ...common, entryPoints: sources.map((path) => join('src', path)) });
}

/** yargs lays out its help on every run, and string-width's Unicode tables took longer than all the rest of it. */
const lazyStringWidth = {
  name: 'lazy-string-width',
  setup({ onResolve, onLoad }) {
    const namespace = 'lazy';
    onResolve({ filter: /^string-width$/, namespace: 'file' }, ({ resolveDir }) => ({
      path: relative('.', resolveDir),
      namespace,
    }));
    onLoad({ filter: /./, namespace }, ({ path }) => ({
      resolveDir: path,
      contents: `export default (text, options) =>
        typeof text === 'string' && /^[ -~]*$/.test(text) ? text.length : require('string-width').default(text, options);`,
    }));
  },
};

/** Bundled, because finding and reading hundreds of modules was most of the time that an unlock took. */
function buildCommands() {
  return build({
    ...common,
    entryPoints: Object.values(readJson('package.json').bin)
      .map((path) => path.replace(/^dist(.*)js$/, 'src$1ts'))
      .map((path) => (path === KBMADM ? { in: 'src/cli/kbmadm/program.ts', out: 'chunks/kbmadm' } : path)),
    bundle: true,
    splitting: true,
    chunkNames: 'chunks/[name]-[hash]',
    external: ['better-sqlite3', 'pcsclite', 'pg', 'sshpk-agent'],
    // CommonJS dependencies call require for Node's own modules.
    banner: {
      js: 'import{createRequire as __createRequire}from"node:module";const require=__createRequire(import.meta.url);',
    },
    plugins: [lazyStringWidth],
    supported: LAZY_PATTERNS,
    minifyWhitespace: true,
    legalComments: 'none',
    metafile: true,
  });
}

/**
 * All of a plain unlock in one file: as ES modules it was 46, and Node 20 takes milliseconds over each.
 * Other packages than tweetnacl stay outside, since an unlock loads them only when something is unusual.
 */
async function buildKbmadm() {
  const program = {
    name: 'program',
    setup: ({ onResolve }) =>
      onResolve({ filter: /^\.\/program\.js$/ }, () => ({ path: '../../chunks/kbmadm.js', external: true })),
  };
  const commonJs = { ...common, format: 'cjs', bundle: true, minifyWhitespace: true };
  await build({ ...commonJs, entryPoints: [KBMADM], plugins: [program] });
  await build({
    ...commonJs,
    entryPoints: ['src/cli/kbmadm/boot.ts'],
    external: Object.keys(readJson('package.json').dependencies).filter((name) => name !== 'tweetnacl'),
    // As if it lay two folders below the package's root, like every other built file.
    banner: { js: '"use strict";const __url=require("node:url").pathToFileURL(__dirname).href;' },
    define: { 'import.meta.url': '__url' },
    // A precompiled script cannot use import().
    supported: { ...LAZY_PATTERNS, 'dynamic-import': false },
  });
  writeFileSync('dist/cli/kbmadm/package.json', '{ "type": "commonjs" }\n');
}

function writeLicences({ inputs }) {
  const folders = new Set(
    Object.keys(inputs).flatMap((path) => /^(?!lazy:).*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
  );
  const notices = [...folders].sort().map((folder) => {
    const { name, version, license } = readJson(join(folder, 'package.json'));
    const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [
      `== ${name} ${version} (${license})`,
      ...files.map((file) => readFileSync(join(folder, file), 'utf8')),
    ].join('\n\n');
  });
  writeFileSync('dist/chunks/LICENSES.txt', notices.join('\n\n'));
}

function writeDeclarations() {
  const tsc = fileURLToPath(import.meta.resolve('typescript/bin/tsc'));
  execFileSync(process.execPath, [tsc, '--project', 'tsconfig.library.json'], { stdio: 'inherit' });
}

rmSync('dist', { recursive: true, force: true });
const [, { metafile }] = await Promise.all([buildLibrary(), buildCommands(), buildKbmadm()]);
writeLicences(metafile);
execFileSync(process.execPath, ['scripts/precompile.js'], { stdio: 'inherit' });
if (!process.argv.includes('--quick')) writeDeclarations();
