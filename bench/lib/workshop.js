import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { hasCode } from '../../dist/common/errors.js';

const PATIENCE_MS = 120_000;
const TICKS_PER_SECOND = 100;

export const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const kbm = (name, ...args) => [process.execPath, inRepository(`dist/cli/${name}/main.js`), ...args];

/** No setting of this machine's may lead to a real card, disk or server, and no proxy may come between. */
const ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(KBM|PG|PCSC|NODE_)|_proxy$/i.test(name)),
);

/** The first value of `probe` that is truthy. */
export async function until(what, probe) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(50)) {
    const value = await probe();
    if (value) return value;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Empty for a process that has gone. */
function readProc(pid, file) {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'utf8');
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ESRCH')) return '';
    throw error;
  }
}

/** In user and kernel mode, with those of the children that have ended. */
function ticksOf(pid) {
  const fields = readProc(pid, 'stat')
    .replace(/^.*\) /, '')
    .split(' ');
  return fields.slice(11, 15).reduce((sum, each) => sum + Number(each), 0);
}

class Process {
  constructor(child, log) {
    this.child = child;
    this.log = log;
    this.ended = once(child, 'exit');
  }

  waitFor(pattern) {
    return until(`${pattern} in ${this.log}`, () => {
      const output = readFileSync(this.log, 'utf8');
      if (this.child.exitCode !== null) throw new Error(`${this.child.spawnargs.join(' ')} ended: ${output}`);
      return pattern.exec(output);
    });
  }

  /** With that of its children. */
  cpuSeconds() {
    // A child that ends meanwhile moves its time to the parent, so the parent is read again until it is steady.
    for (;;) {
      const own = ticksOf(this.child.pid);
      const ticks = this.children().reduce((sum, pid) => sum + ticksOf(pid), own);
      if (ticksOf(this.child.pid) === own) return ticks / TICKS_PER_SECOND;
    }
  }

  async shareOfCore(milliseconds) {
    const before = this.cpuSeconds();
    await sleep(milliseconds);
    return ((this.cpuSeconds() - before) * 1000) / milliseconds;
  }

  /** In millions of bytes. `field` is VmRSS for the present, or VmHWM for the peak. */
  megabytes(field) {
    return (
      (Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readProc(this.child.pid, 'status'))[1]) * 1024) / 1e6
    );
  }

  children() {
    return readProc(this.child.pid, `task/${this.child.pid}/children`).match(/\d+/g) ?? [];
  }

  async stop() {
    this.child.kill();
    await this.ended;
  }
}

/** One row's scratch folder and processes. */
export class Workshop {
  // /tmp is often in memory, where a flush to disk would cost nothing.
  folder = mkdtempSync(join(process.env.TMPDIR ?? '/var/tmp', 'kbm-bench-'));
  #cleanups = [() => rmSync(this.folder, { recursive: true, force: true })];
  #names = 0;
  #closing;
  #interrupt = () => this.close().finally(() => process.exit(130));

  constructor({ profile }) {
    this.profile = profile;
    process.once('SIGINT', this.#interrupt).once('SIGTERM', this.#interrupt);
  }

  newPath(name) {
    return join(this.folder, `${++this.#names}-${name}`);
  }

  atClose(cleanup) {
    this.#cleanups.push(cleanup);
  }

  /** Returns the standard output of a command that must succeed. */
  run([command, ...args], { env, input } = {}) {
    const options = { cwd: this.folder, env: { ...ENV, ...env }, input, timeout: PATIENCE_MS };
    const { status, stdout, stderr, error } = spawnSync(command, args, options);
    if (status !== 0) throw new Error(`${[command, ...args].join(' ')} failed: ${error ?? stderr}`);
    return stdout;
  }

  /** Its output goes to a file, as a service's goes to the journal. */
  start([command, ...args], { env } = {}) {
    const log = this.newPath(`${basename(command)}.log`);
    const file = openSync(log, 'a');
    const options = { cwd: this.folder, env: { ...ENV, ...env }, stdio: ['ignore', file, file] };
    const started = new Process(spawn(command, args, options), log);
    closeSync(file);
    this.atClose(() => started.stop());
    return started;
  }

  close() {
    return (this.#closing ??= this.#cleanUp());
  }

  async #cleanUp() {
    while (this.#cleanups.length > 0) await this.#cleanups.pop()();
    process.off('SIGINT', this.#interrupt).off('SIGTERM', this.#interrupt);
  }
}
