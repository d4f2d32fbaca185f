// The real systemctl and systemd-analyze, held to a scratch folder so that this machine's units are left alone.
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { runCommand } from '../../src/volume/runner.js';
import { ROOT } from './needs.js';
import { scratchFolder } from './scratch.js';

export function systemdRoot() {
  const root = scratchFolder();
  const write = (path, text) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  };
  return {
    root,
    write,
    install: () =>
      execFileSync(process.execPath, [join(ROOT, 'systemd/install.js'), 'kbmd', '--root', root], {
        stdio: 'pipe',
      }),
    systemctl: (line) => execFileSync('systemctl', [`--root=${root}`, ...line.split(' ')], { stdio: 'pipe' }),
    /** A CommandRunner. */
    run: (command) => runCommand({ ...command, args: [`--root=${root}`, ...command.args] }),
    /** For executables that have `folder` first on their PATH. */
    putProgramsIn(folder) {
      for (const program of ['systemctl', 'systemd-analyze']) {
        const script = `#!/bin/sh\nPATH=/usr/bin:/bin exec ${program} --root='${root}' "$@"\n`;
        writeFileSync(join(folder, program), script, { mode: 0o755 });
      }
    },
  };
}
