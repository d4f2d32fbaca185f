// Builds the addon unless it is up to date. A failure is only a warning, because a server runs without it.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const folder = fileURLToPath(new URL('.', import.meta.url));
const modified = (path) => statSync(join(folder, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (modified('build/Release/shims.node') < modified('shims.c')) {
  // With the headers that came with Node, node-gyp downloads nothing.
  const prefix = join(process.execPath, '../..');
  const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : [];
  const { status, stderr, error } = spawnSync('node-gyp', ['rebuild', '--loglevel=error', ...headers], {
    cwd: folder,
  });
  if (status !== 0) {
    console.warn(
      `${error?.message ?? stderr}\nkbm: the native addon was not built; kbmadm and kbmd need it.`,
    );
  }
}
