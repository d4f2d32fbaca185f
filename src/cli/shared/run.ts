import yargs, { type Argv } from 'yargs';
import { requireOutsideFips } from '../../common/crypto/fips.js';
import { hasCode, KbmError, messageOf, UsageError } from '../../common/errors.js';
import { VERSION } from '../../common/package.js';
import { tell } from './output.js';
import { didYouMean, refuseGarbledArguments } from './slips.js';

export function reportError(program: string, error: unknown): void {
  tell(`${program}: ${messageOf(error)}`);
  if (error instanceof KbmError && error.hint) tell(error.hint);
}

/** yargs turns a repeated flag into an array whatever its declared type. */
function refuseRepeatedFlags(argv: Record<string, unknown>, parser: Argv): void {
  const options = (
    parser as unknown as { getOptions(): Record<'array' | 'string' | 'number', string[]> }
  ).getOptions();
  const repeated = [...options.string, ...options.number].find(
    (name) => Array.isArray(argv[name]) && !options.array.includes(name),
  );
  if (repeated) throw new UsageError(`--${repeated} may be given only once`);
}

function newParser(program: string): Argv {
  const words = process.argv.slice(2);
  refuseGarbledArguments(words);
  const parser = yargs(words);
  parser
    .scriptName(program)
    .locale('en')
    .version(VERSION)
    .alias('help', 'h')
    .completion('completion', 'Print a completion script for bash or zsh')
    .parserConfiguration({
      'greedy-arrays': false,
      'dot-notation': false,
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'populate--': true,
    })
    .strict()
    .exitProcess(false)
    .wrap(Math.min(110, process.stdout.columns || 110))
    .middleware((argv) => refuseRepeatedFlags(argv, parser))
    // kbmctl opens no ebox and serves no API.
    .middleware(() => requireOutsideFips(program, program === 'kbmctl' ? ['SHA-256'] : ['ChaCha20', 'MD5']))
    .fail((message: string | null, error: Error | undefined) => {
      if (error && error.name !== 'YError') throw error;
      const complaint = (message ?? messageOf(error)).replace(/\s+/g, ' ').trim();
      throw new UsageError(complaint, { hint: didYouMean(complaint, words, parser) });
    });
  return parser;
}

/** Runs one executable, with the help, version, completion, errors and exit codes that all of them have. */
export async function runProgram(
  program: string,
  define: (parser: Argv) => Argv<unknown>,
  report: (error: unknown) => void = (error) => reportError(program, error),
): Promise<void> {
  process.stdout.on('error', (error) => {
    // The reader has what it wanted, as with `| head`.
    if (hasCode(error, 'EPIPE')) process.exit();
    report(error);
    process.exit(1);
  });
  try {
    await define(newParser(program)).parseAsync();
  } catch (error) {
    report(error);
    if (error instanceof UsageError && !error.hint) tell(`See '${program} --help'.`);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}

/** For a positional that may be `-`, which yargs drops unless the argument is declared to take exactly one value. */
export function fileArgument<T, Name extends string>(parser: Argv<T>, name: Name, describe: string) {
  return parser.positional(name, { type: 'string', demandOption: true, describe }).nargs(name, 1);
}

export const jsonOption = { type: 'boolean', alias: 'j', describe: 'Print JSON' } as const;
export const yesOption = { type: 'boolean', alias: 'y', describe: 'Do not ask before going ahead' } as const;
