// Builds dist/. Type errors are `npm run lint`'s job. With --quick, the library's declarations are left out.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { compile, licenceNotice, moduleOf } from './lib/compile.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function writeLicences({ inputs }) {
  const folders = new Set(Object.keys(inputs).flatMap((path) => moduleOf(path) ?? []));
  writeFileSync('dist/chunks/LICENSES.txt', [...folders].sort().map(licenceNotice).join('\n\n'));
}

function writeDeclarations() {
  const tsc = fileURLToPath(import.meta.resolve('typescript/bin/tsc'));
  execFileSync(process.execPath, [tsc, '--project', 'tsconfig.library.json'], { stdio: 'inherit' });
}

rmSync('dist', { recursive: true, force: true });
writeLicences((await compile('dist')).commands);
if (!process.argv.includes('--quick')) writeDeclarations();
