import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterFile } from './cleanup.js';
import { ROOT } from './needs.js';

const { bin } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const running = new Set();

/** The path of one of our built executables. Any other name is returned as it is. */
export const executable = (name) => (bin[name] ? join(ROOT, bin[name]) : name);

/** Polls until `probe` returns something truthy, and returns that. */
export async function until(probe, what = 'the condition', seconds = 90) {
  for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline; await sleep(25)) {
    const value = await probe();
    if (value) return value;
  }
  throw new Error(`gave up waiting for ${typeof what === 'function' ? what() : what}`);
}

/** Starts a program, which is killed after the test file at the latest. `input: null` leaves its input open. */
export function start(name, args = [], { env = {}, input = '', cwd = undefined } = {}) {
  const path = `${process.env.PATH}:/usr/sbin:/sbin`;
  const child = spawn(executable(name), args, { cwd, env: { ...process.env, PATH: path, ...env } });
  const [out, err] = [[], []];
  child.stdout.on('data', (chunk) => out.push(chunk));
  child.stderr.on('data', (chunk) => err.push(chunk));
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  const text = (chunks) => Buffer.concat(chunks).toString();
  const started = {
    child,
    output: () => text(out) + text(err),
    finished: new Promise((resolve, reject) => {
      child.on('error', reject).on('close', (code, signal) => {
        running.delete(started);
        resolve({ code, signal, stdout: text(out), stderr: text(err), bytes: Buffer.concat(out) });
      });
    }),
    /** Returns the match once the output has one. */
    waitFor: (pattern) =>
      until(
        () => {
          const match = pattern.exec(started.output());
          if (!match && !running.has(started))
            throw new Error(`${name} ended without ${pattern}:\n${started.output()}`);
          return match;
        },
        () => `${pattern} from ${name}:\n${started.output()}`,
      ),
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      return started.finished;
    },
  };
  running.add(started);
  afterFile(() => running.has(started) && started.stop('SIGKILL'));
  return started;
}

/** Runs a program to its end: `{ code, stdout, stderr, bytes }`. */
export const run = (name, args, options) => start(name, args, options).finished;

/** As `run`, and throws unless the program succeeds. */
export async function succeed(name, args, options) {
  const result = await run(name, args, options);
  if (result.code !== 0)
    throw new Error(`${name} ${args.join(' ')} exited ${result.code}:\n${result.stderr}`);
  return result;
}
