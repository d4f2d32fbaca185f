// Builds dist/. Type errors are `npm run lint`'s job. With --quick, the library's declarations are left out.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const common = { outbase: 'src', outdir: 'dist', platform: 'node', target: 'node20', format: 'esm' };

/** A file for each source file, importing its dependencies as usual. */
function buildLibrary() {
  const sources = readdirSync('src', { recursive: true }).filter((path) =>
    /^(?!cli\/).*(?<!\.d)\.ts$/.test(path),
  );
  return build({ ...common, entryPoints: sources.map((path) => join('src', path)) });
}

/** Bundled, because finding and reading hundreds of modules would be most of the time that a command takes. */
function buildCommands() {
  return build({
    ...common,
    entryPoints: Object.keys(readJson('package.json').bin).map((name) => ({
      in: `src/cli/${name}/start.ts`,
      out: `cli/${name}/main`,
    })),
    bundle: true,
    splitting: true,
    chunkNames: 'chunks/[name]-[hash]',
    external: ['better-sqlite3', 'pcsclite', 'pg', 'sshpk-agent'],
    // CommonJS dependencies call require for Node's own modules.
    banner: {
      js: 'import{createRequire as __createRequire}from"node:module";const require=__createRequire(import.meta.url);',
    },
    minifyWhitespace: true,
    legalComments: 'none',
    metafile: true,
  });
}

function writeLicences({ inputs }) {
  const folders = new Set(
    Object.keys(inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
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
const [, { metafile }] = await Promise.all([buildLibrary(), buildCommands()]);
writeLicences(metafile);
if (!process.argv.includes('--quick')) writeDeclarations();
