// Compiles src/ into dist/. Type errors are `npm run lint`'s job, which keeps this quick enough to precede every test run.
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, [fileURLToPath(import.meta.resolve('typescript/bin/tsc')), '--noCheck'], {
  stdio: 'inherit',
});
for (const executable of Object.values(manifest.bin).filter(existsSync)) chmodSync(executable, 0o755);
