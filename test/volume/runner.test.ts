import { readdirSync } from 'node:fs';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { commandFailure, createRunner, PIPED_PATH, runCommand } from '../../src/volume/runner.js';
import { scratchFolder } from '../support/scratch.js';
import { FIRST, refused } from './sealed.js';

afterEach(() => vi.unstubAllEnvs());

describe('the command runner', () => {
  it('passes arguments as they are, in the C locale, with sbin on an absolute search path', async () => {
    vi.stubEnv('LC_ALL', 'de_DE.UTF-8');
    vi.stubEnv('PATH', '.:');
    expect((await runCommand({ program: 'echo', args: ['$HOME; `id` *'] })).stdout).toBe('$HOME; `id` *\n');
    expect((await runCommand({ program: 'printenv', args: ['LC_ALL', 'PATH'] })).stdout).toMatch(
      /^C\n\/.*\/usr\/sbin:/,
    );
  });

  it('passes a key on standard input, or through a pipe that leaves nothing behind', async () => {
    const folder = scratchFolder();
    vi.stubEnv('TMPDIR', folder);
    const dump = async (args, secret) =>
      (await runCommand({ program: 'od', args: ['-An', '-v', '-tx1', ...args], ...secret })).stdout.replace(
        /\s/g,
        '',
      );
    expect(await dump([], { input: FIRST.key })).toBe(FIRST.key.toString('hex'));
    expect(await dump(['-N32', PIPED_PATH], { piped: FIRST.key })).toBe(FIRST.key.toString('hex'));
    expect(readdirSync(folder)).toEqual([]);
  });

  it('gives the exit code of a program that never reads its input', async () => {
    expect((await runCommand({ program: 'false', args: [], input: Buffer.alloc(1 << 20) })).code).toBe(1);
  });

  it('says what to install', async () => {
    await expect(runCommand({ program: 'kbm-absent', args: [] })).rejects.toMatchObject({
      code: 'ProgramMissing',
      hint: 'Install kbm-absent.',
    });
  });

  it('ends a program that runs too long or prints too much', async () => {
    await refused(createRunner(50)({ program: 'sleep', args: ['600'] }), 'ProgramFailed', /did not finish/);
    await refused(runCommand({ program: 'yes', args: [] }), 'ProgramFailed', /printed more than/);
  });

  it("reports a refusal on one line, without usage text or the program's control characters", () => {
    const { message } = commandFailure('go', {
      code: 2,
      stdout: '',
      stderr: 'no \x1b[2J\nway.\nusage:\n\tgo\n',
    });
    expect(message).toBe('cannot go: no \\u001b[2J way');
  });
});
