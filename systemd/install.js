// Installs the units of one service, with the paths of this Node and this copy of kbm written into them.
import { execFileSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { writeDurably } from '../dist/common/files.js';

const USAGE = `Usage: node install.js kbmd|kbmapi [--root FOLDER]

Installs the systemd units of a node (kbmd) or a server (kbmapi). It enables and starts nothing.
Run it again after moving or replacing Node or kbm. With --root, it only writes files, under FOLDER.`;

const UNITS = 'etc/systemd/system';
/** From the path to be written to its source. */
const FILES = {
  kbmd: {
    [`${UNITS}/kbmd.socket`]: 'kbmd.socket',
    [`${UNITS}/kbmd.service`]: 'kbmd.service',
    [`${UNITS}/kbmd-open.service`]: 'kbmd-open.service',
    [`${UNITS}/pcscd.socket.d/kbm.conf`]: 'pcscd-early.conf',
    [`${UNITS}/pcscd.service.d/kbm.conf`]: 'pcscd-early.conf',
    'etc/kbm/kbmd.example.json': 'kbmd.example.json',
  },
  kbmapi: {
    [`${UNITS}/kbmapi.service`]: 'kbmapi.service',
    [`${UNITS}/kbmapi-backup.service`]: 'kbmapi-backup.service',
    [`${UNITS}/kbmapi-backup.timer`]: 'kbmapi-backup.timer',
    'etc/sysusers.d/kbmapi.conf': 'kbmapi.sysusers',
  },
};

const packageRoot = resolve(fileURLToPath(import.meta.url), '../..');
const read = (...path) => readFileSync(join(packageRoot, ...path), 'utf8');

/** Each setting has its own escapes, so only what all of them take is let through. */
function quote(path) {
  if (/["'\\$:\p{Cc}]/u.test(path))
    throw new Error(`a unit cannot name ${JSON.stringify(path)}: install it elsewhere`);
  return `"${path.replaceAll('%', '%%')}"`;
}

function withPaths(unit, service) {
  const command = [process.execPath, join(packageRoot, JSON.parse(read('package.json')).bin[service])];
  // In a local installation the dependencies lie beside the package.
  const modules = /^.*?\/node_modules(?=\/)/.exec(packageRoot)?.[0] ?? packageRoot;
  const needed = [process.execPath, modules].map(quote).join(' ');
  return (
    unit
      .replace(/^ExecStart=\S+/m, () => `ExecStart=${command.map(quote).join(' ')}`)
      .replace(/^\[Unit\]$/m, (line) => `${line}\nRequiresMountsFor=${needed}`)
      // Node is often in somebody's home, which the server otherwise cannot see.
      .replace(/^ProtectHome=.*/m, (line) => `${line}\nBindReadOnlyPaths=${needed}`)
  );
}

async function install(service, root) {
  for (const [target, source] of Object.entries(FILES[service])) {
    const [path, text] = [join(root ?? '/', target), read('systemd', source)];
    mkdirSync(dirname(path), { recursive: true });
    // A masked unit is a link to /dev/null, which must not be written through.
    if (lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink())
      throw new Error(`${path} is a link: unmask the unit or remove it first`);
    await writeDurably(path, source.endsWith('.service') ? withPaths(text, service) : text, { mode: 0o644 });
    console.error(`Wrote ${path}`);
  }
  if (root !== undefined) return;
  if (service === 'kbmapi') execFileSync('systemd-sysusers', ['kbmapi.conf'], { stdio: 'inherit' });
  if (existsSync('/run/systemd/system')) execFileSync('systemctl', ['daemon-reload'], { stdio: 'inherit' });
}

function parseCommandLine() {
  try {
    const options = { root: { type: 'string' }, help: { type: 'boolean', short: 'h' } };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    return { ...values, service: positionals.join(' ') };
  } catch {
    return {};
  }
}

const { help, service, root } = parseCommandLine();
if (help) console.log(USAGE);
else if (!Object.hasOwn(FILES, service) || root === '') {
  console.error(USAGE);
  process.exitCode = 2;
} else {
  process.umask(0o022);
  await install(service, root).catch((error) => {
    console.error(`kbm: ${error.message}`);
    if (process.getuid() !== 0) console.error('Run it as root.');
    process.exitCode = 1;
  });
}
