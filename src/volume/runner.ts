import { spawn, type StdioOptions } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { hasCode, KbmError, messageOf } from '../common/errors.js';
import { printable } from '../common/text.js';

export interface Command {
  program: string;
  args: string[];
  /** Written to standard input, which is then closed. */
  input?: Buffer | undefined;
  /** Readable at `PIPED_PATH`, for an option that takes only a path. The reader must know its length: no end is sent. */
  piped?: Buffer | undefined;
  /** Whether it changes what is stored on a volume. */
  writes?: boolean;
}

export interface CommandResult {
  code: number;
  stdout: string;
  stderr: string;
}

/** Resolves whatever the exit code. Throws ProgramMissing, or ProgramFailed if the program does not end by itself. */
export type CommandRunner = (command: Command) => Promise<CommandResult>;

export const PIPED_PATH = '/dev/fd/3';

/** Enough for a memory-hard key slot on a busy machine, or for a pool of many disks. */
const TIME_LIMIT_MS = 300_000;
const MAX_OUTPUT_BYTES = 64 * 1024 * 1024;
const SYSTEM_FOLDERS = ['/usr/local/sbin', '/usr/sbin', '/sbin', '/usr/bin', '/bin'];
const PACKAGES: Record<string, string> = {
  cryptsetup: 'cryptsetup 2.6 or later (on Debian: apt install cryptsetup-bin)',
  blkid: 'util-linux',
  lsblk: 'util-linux',
  mkfifo: 'coreutils',
  zfs: 'OpenZFS (on Debian: apt install zfsutils-linux)',
  zpool: 'OpenZFS (on Debian: apt install zfsutils-linux)',
};

function startFailure(program: string, cause: unknown): KbmError {
  if (!hasCode(cause, 'ENOENT'))
    return new KbmError('ProgramFailed', `cannot run ${program}: ${messageOf(cause)}`, { cause });
  return new KbmError('ProgramMissing', `${program} is not installed`, {
    hint: `Install ${PACKAGES[program] ?? program}.`,
  });
}

function environment(): NodeJS.ProcessEnv {
  // A relative entry would run a program from whatever the current directory is.
  const folders = (process.env.PATH ?? '').split(':').filter((folder) => folder.startsWith('/'));
  return { ...process.env, LC_ALL: 'C', PATH: [...folders, ...SYSTEM_FOLDERS].join(':') };
}

function execute(
  { program, args, input }: Command,
  timeLimit: number,
  pipe?: number,
): Promise<CommandResult> {
  return new Promise((resolve, reject) => {
    const stdio: StdioOptions = ['pipe', 'pipe', 'pipe', pipe ?? 'ignore'];
    const child = spawn(program, args, { env: environment(), stdio });
    let stopped: string | undefined;
    const stop = (reason: string) => {
      stopped ??= reason;
      child.kill('SIGKILL');
      // A helper of the program may hold these open after it has died.
      for (const stream of child.stdio) stream?.destroy();
    };
    const collect = (stream: Readable | null) => {
      const chunks: Buffer[] = [];
      let size = 0;
      stream?.on('data', (chunk: Buffer) => {
        size += chunk.length;
        if (size > MAX_OUTPUT_BYTES) stop(`printed more than ${MAX_OUTPUT_BYTES} bytes`);
        else chunks.push(chunk);
      });
      return () => Buffer.concat(chunks).toString();
    };
    const [stdout, stderr] = [collect(child.stdout), collect(child.stderr)];
    const timer = setTimeout(() => stop(`did not finish in ${timeLimit / 1000} s`), timeLimit);
    child.on('error', (cause) => {
      clearTimeout(timer);
      reject(startFailure(program, cause));
    });
    // Settling only once it has exited keeps a retry from racing with the write it repeats.
    child.on('close', (code, signal) => {
      clearTimeout(timer);
      if (code !== null && !stopped) {
        resolve({ code, stdout: stdout(), stderr: stderr() });
        return;
      }
      const message = `${program} ${stopped ?? `was ended by ${String(signal)}`}`;
      reject(new KbmError('ProgramFailed', message, { hint: 'Check the disk, then run the command again.' }));
    });
    // A program that refuses early never reads its input; its exit code tells why.
    child.stdin?.on('error', () => undefined).end(input);
  });
}

async function makeFifo(path: string): Promise<void> {
  const made = await execute({ program: 'mkfifo', args: ['-m', '600', path] }, TIME_LIMIT_MS);
  if (made.code !== 0) throw commandFailure('make a pipe', made);
}

/** Node's own pipes are sockets, which /dev/fd cannot reopen. A FIFO can be, and this one has no name left when it is filled. */
async function openPipe(data: Buffer): Promise<{ fd: number; close(): void }> {
  // Early in a boot only /run is writable.
  const folder = await mkdtemp(join(tmpdir(), 'kbm-')).catch(() => mkdtemp('/run/kbm-'));
  const path = join(folder, 'pipe');
  let fd: number;
  try {
    // A reader that wants nothing waits for the end, which only a plain file gives it.
    if (data.length > 0) await makeFifo(path);
    fd = openSync(path, 'a+');
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
  if (data.length === 0) return { fd, close: () => closeSync(fd) };
  // It holds 64 KiB, so the rest is written while the program reads.
  const writer = new Socket({ fd, readable: false }).on('error', () => undefined);
  writer.write(data);
  return { fd, close: () => writer.destroy() };
}

export function createRunner(timeLimit = TIME_LIMIT_MS): CommandRunner {
  return async (command) => {
    const pipe = command.piped && (await openPipe(command.piped));
    try {
      return await execute(command, timeLimit, pipe?.fd);
    } finally {
      pipe?.close();
    }
  };
}

export const runCommand = createRunner();

/** A refusal that we have no words of our own for. `action` completes "cannot ...". */
export function commandFailure(action: string, { code, stderr }: CommandResult, hint?: string): KbmError {
  const lines = (stderr.split(/^usage:/m)[0] ?? '').split('\n').map((line) => line.trim());
  const said = [...new Set(lines.filter(Boolean))].slice(0, 6).join(' ').replace(/\.$/, '');
  const message = `cannot ${action}: ${printable(said) || `exit code ${code}`}`;
  return /permission denied|non-root user|as root/i.test(stderr)
    ? new KbmError('VolumeAccess', message, { hint: 'Run the command as root.' })
    : new KbmError('ProgramFailed', message, { hint });
}
