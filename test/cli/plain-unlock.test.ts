import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { readPlainUnlock } from '../../src/cli/kbmadm/plain-unlock.js';
import { unlockCommand } from '../../src/cli/kbmadm/unlock.js';
import { nodeOptions } from '../../src/cli/shared/node.js';
import { runProgram } from '../../src/cli/shared/run.js';

const FLAGS = ['--check', '--print-key', ...Object.keys(nodeOptions).map((name) => `--${name}`)];
const VALUES = ['/dev/sdb', 'UUID=1-2', 'luks:a b', '007', '1e3', 'a,b', 'x"y"', 'unlock', 'completion'];
const ODD = ['', '-', '--', '-h', '-5', '"a"', 'help', 'true', 'false', '--json', '--no-check', '--ca=a'];

/** What yargs gives the command, or undefined if it does not run it. */
async function readWithYargs(words) {
  let flags;
  vi.spyOn(process, 'argv', 'get').mockReturnValue(['node', 'kbmadm', ...words]);
  await runProgram('kbmadm', (parser) => {
    const command = (name, summary, build) =>
      parser.command(name, summary, build, (given) => (flags = given));
    unlockCommand({ command });
    return parser.options(nodeOptions);
  });
  process.stdout.removeListener('error', process.stdout.listeners('error').at(-1));
  return flags;
}

describe('an unlock without yargs', () => {
  it('is how the usual command lines run', () => {
    expect(readPlainUnlock(['unlock'])).toMatchObject({ volumes: [], check: false, 'print-key': false });
    expect(readPlainUnlock('unlock a --url one --print-key --url two --ca ca.pem'.split(' '))).toMatchObject({
      volumes: ['a'],
      url: ['one', 'two'],
      ca: 'ca.pem',
      'print-key': true,
    });
  });

  it.each(['status', 'unlock --check --print-key', 'unlock --ca a --ca b', 'unlock --ca', 'unlock --help'])(
    'leaves "%s" to yargs',
    (line) => expect(readPlainUnlock(line.split(' '))).toBeUndefined(),
  );

  it('reads every line that it takes as yargs does', async () => {
    const word = fc.constantFrom(...FLAGS, ...VALUES, ...VALUES, ...ODD);
    const lines = fc.array(word, { maxLength: 6 }).map((words) => ['unlock', ...words]);
    const agree = async (words) => {
      const [plain, full] = [readPlainUnlock(words), await readWithYargs(words)];
      const given = (value) => (value === false || value?.length === 0 ? undefined : value);
      for (const name of Object.keys(plain)) expect(given(plain[name]), name).toEqual(given(full[name]));
    };
    await fc.assert(fc.asyncProperty(lines.filter(readPlainUnlock), agree), { seed: 1, numRuns: 40 });
  });
});
