// Records a release in fixtures/released/COMMIT, where test/released holds every later build to it.
// Usage: node scripts/record-release.js BUILT_CHECKOUT
// It needs Linux, with unshare, cryptsetup, ssh-keygen and oathtool.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { homedir, hostname, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { gzipSync } from 'node:zlib';
import { writeState } from './release/state.js';

const ROOT = resolve(import.meta.dirname, '..');
const NEUTRAL_HOST = 'kbmapi.invalid';

const output = (program, args) => execFileSync(program, args, { maxBuffer: 64 * 1024 * 1024 });

function refuse(message, code = 1) {
  console.error(message);
  process.exit(code);
}

/** `kbmapi init` puts the host's name in the server's certificate. */
function repeatOnNeutralHost() {
  const renamed = ['sh', '-c', `hostname ${NEUTRAL_HOST} && exec "$@"`, 'sh', ...process.argv];
  const { status, error } = spawnSync('unshare', ['--map-root-user', '--uts', ...renamed], {
    stdio: 'inherit',
  });
  if (error) throw error;
  process.exit(status ?? 1);
}

async function packedState(checkout) {
  const folder = mkdtempSync(join(tmpdir(), 'kbm-release-'));
  try {
    await writeState(checkout, folder);
    const archive = output('tar', [
      '-c',
      '--sort=name',
      '--owner=0',
      '--group=0',
      '--numeric-owner',
      '-C',
      folder,
      '.',
    ]);
    const leaked = [folder, checkout, ROOT, `${homedir()}/`].find((path) => archive.includes(path));
    if (leaked) throw new Error(`the state holds the path ${leaked}`);
    return gzipSync(archive, { level: 9 });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

if (process.argv.length !== 3) refuse('Usage: node scripts/record-release.js BUILT_CHECKOUT', 2);
const checkout = resolve(process.argv[2]);
const git = (...args) => String(output('git', ['--no-optional-locks', '-C', checkout, ...args])).trim();
const target = join(ROOT, 'fixtures/released', git('rev-parse', '--short=7', 'HEAD'));
if (existsSync(target)) refuse(`${target} exists. What a release wrote is never recorded again.`);
if (git('status', '--porcelain', '--untracked-files=no')) refuse(`${checkout} differs from its commit.`);
if (hostname() !== NEUTRAL_HOST) repeatOnNeutralHost();

const state = await packedState(checkout);
const list = output(process.execPath, [join(ROOT, 'scripts/list-interface.js'), checkout]);
mkdirSync(target, { recursive: true });
writeFileSync(join(target, 'state.tar.gz'), state);
writeFileSync(join(target, 'interface.json'), list);
console.error(`Recorded ${target}`);
