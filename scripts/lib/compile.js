// Compiles src/, for dist/ and for the system packages. It runs in the root of the checkout.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const OPTIONS = { outbase: 'src', platform: 'node', target: 'node20', format: 'esm', metafile: true };

/** A file for each source file, importing its dependencies as usual. */
function buildLibrary(outdir) {
  const sources = readdirSync('src', { recursive: true }).filter((path) =>
    /^(?!cli\/).*(?<!\.d)\.ts$/.test(path),
  );
  return build({ ...OPTIONS, outdir, entryPoints: sources.map((path) => join('src', path)) });
}

/** Bundled, because finding and reading hundreds of modules would be most of the time that a command takes. */
function buildCommands(outdir) {
  return build({
    ...OPTIONS,
    outdir,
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
  });
}

/** Gives esbuild's metafile for each half. */
export async function compile(outdir) {
  const [library, commands] = await Promise.all([buildLibrary(outdir), buildCommands(outdir)]);
  return { library: library.metafile, commands: commands.metafile };
}

/** The folder of the npm package that a file belongs to, if any. */
export const moduleOf = (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path)?.[0];

export function licenceNotice(folder) {
  const { name, version, license } = readJson(join(folder, 'package.json'));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
  return [
    `== ${name} ${version} (${license})`,
    ...files.map((file) => readFileSync(join(folder, file), 'utf8')),
  ].join('\n\n');
}
