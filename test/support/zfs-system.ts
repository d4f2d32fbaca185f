// The system's own ZFS, behind the same methods as the stand-in. Pools live on temporary files, under unique names.
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import {
  accessSync,
  closeSync,
  constants,
  openSync,
  readdirSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { describe, onTestFinished, TestRunner } from 'vitest';
import { runCommand } from '../../src/volume/runner.js';
import { afterFile } from './cleanup.js';
import { scratchFolder } from './scratch.js';
import { zfsStandIn } from './zfs-stand-in.js';

/** What tests may call their pools. Each gets a prefix on its way to ZFS, and loses it on the way back. */
const POOLS = /(?<=^| )(?=(?:tank|plain|bak|big|absent)(?:[/@ ]|$))/g;
const DEVICE_BYTES = 96 * 1024 * 1024;
const env = { ...process.env, LC_ALL: 'C', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };

function hasSystemZfs() {
  try {
    accessSync('/dev/zfs', constants.W_OK);
    return process.getuid() === 0 && spawnSync('zpool', ['list'], { env }).status === 0;
  } catch {
    return false;
  }
}

function succeed(program, args, input?) {
  const { status, stdout, stderr } = spawnSync(program, args, { env, input: input ?? '', encoding: 'utf8' });
  if (status !== 0) throw new Error(`${program} ${args.join(' ')} failed: ${stderr}`);
  return stdout;
}

function systemZfs(otherPrograms = runCommand) {
  const prefix = `kbm-test-${randomBytes(6).toString('hex')}-`;
  const [devices, mounts] = [scratchFolder(), scratchFolder()];
  const imported = () =>
    succeed('zpool', ['list', '-H', '-o', 'name'])
      .split('\n')
      .filter((name) => name.startsWith(prefix));
  // Pools that pile up slow every command that lists them all.
  (TestRunner.getCurrentTest() ? onTestFinished : afterFile)(() => {
    for (const pool of imported()) succeed('zpool', ['destroy', '-f', pool]);
  });

  function deviceFile(device) {
    const path = join(devices, basename(device));
    writeFileSync(path, '', { flag: 'a' });
    truncateSync(path, DEVICE_BYTES);
    return path;
  }

  /** The alternate root keeps every mount in the temporary folder, and the pool out of the system's cache file. */
  function inward(program, [command, ...args]) {
    const ours = args.map((arg) => (arg.startsWith('/dev/') ? deviceFile(arg) : arg.replace(POOLS, prefix)));
    if (!['get', 'mount'].includes(command) && !ours.some((arg) => arg.startsWith(prefix)))
      throw new Error(`${program} ${command} names none of the test's pools`);
    const place = { create: ['-R', mounts], import: ['-R', mounts, '-d', devices] }[command];
    return [command, ...((program === 'zpool' && place) || []), ...ours];
  }

  /** A command that names no dataset also lists the system's own. */
  function outward(args, text) {
    const isScoped = args.some((arg) => arg.startsWith(prefix));
    return (isScoped ? text : text.replace(new RegExp(`^(?!${prefix}).*\\n`, 'gm'), '')).replaceAll(
      prefix,
      '',
    );
  }

  const command = (program) => (given, input?) => {
    const args = inward(program, typeof given === 'string' ? given.split(' ') : given);
    return outward(args, succeed(program, args, input));
  };
  const [zfs, zpool] = [command('zfs'), command('zpool')];

  function whileExported(job) {
    const pools = imported().map((name) => name.slice(prefix.length));
    for (const pool of [...pools].reverse()) zpool(`export ${pool}`);
    job();
    for (const pool of pools) zpool(`import -N ${pool}`);
  }
  const copyDevices = (from, to) => {
    for (const name of readdirSync(from)) {
      rmSync(join(to, name), { force: true });
      succeed('cp', ['--sparse=always', join(from, name), join(to, name)]);
    }
  };

  return {
    zfs,
    zpool,
    async run(given) {
      if (!['zfs', 'zpool'].includes(given.program)) return otherPrograms(given);
      const args = inward(given.program, given.args);
      const { code, stdout, stderr } = await runCommand({ ...given, args });
      return { code, stdout: outward(args, stdout), stderr: stderr.replaceAll(prefix, '') };
    },
    pipe(line) {
      const script = line.replace(POOLS, prefix);
      if (line.includes('| head')) spawnSync('sh', ['-c', script], { env });
      else succeed('sh', ['-c', script]);
    },
    use(name) {
      const file = openSync(
        succeed('zfs', ['get', '-H', '-o', 'value', 'mountpoint', prefix + name]).trim(),
        'r',
      );
      return () => closeSync(file);
    },
    keyFile(key) {
      const path = join(scratchFolder(), 'key');
      writeFileSync(path, key);
      return `file://${path}`;
    },
    reboot: () => whileExported(() => {}),
    save() {
      const saved = scratchFolder();
      whileExported(() => copyDevices(devices, saved));
      return saved;
    },
    restore: (saved) => whileExported(() => copyDevices(saved, devices)),
  };
}

/** Runs a suite on the stand-in, and also on the system's ZFS where root has one. `body` gets a maker of either. */
export function describeOnZfs(title, body) {
  describe(`${title}, on the ZFS stand-in`, () =>
    body((otherPrograms?) => zfsStandIn(undefined, otherPrograms)));
  if (hasSystemZfs()) describe(`${title}, on the system's ZFS`, () => body(systemZfs));
}
