import type { ArgumentsCamelCase, Argv } from 'yargs';
import { KbmError, UsageError } from '../../common/errors.js';
import { normalizeGuid, normalizeUuid } from '../../protocol/identifiers.js';
import { yesOption } from '../shared/run.js';
import type { GlobalFlags } from './connection.js';

interface CommandSpec<Flags> {
  /** Its name and positionals, such as `get <guid>`. */
  usage: string;
  aliases?: string[];
  describe: string;
  /** What follows `kbmctl`. */
  example: string;
  options: (parser: Argv<GlobalFlags>) => Argv<Flags>;
  run: (argv: ArgumentsCamelCase<Flags>) => Promise<void>;
}

/** Adds itself to a group. `entered` learns its usage before the arguments are checked, for the error line. */
export type Command = (group: Argv<GlobalFlags>, entered: (usage: string) => void) => void;

export function command<Flags>({
  usage,
  aliases = [],
  describe,
  example,
  options,
  run,
}: CommandSpec<Flags>): Command {
  return (group, entered) => {
    const builder = (parser: Argv<GlobalFlags>) => {
      entered(usage.replace(/^\w+/, (name) => aliases.find((alias) => process.argv.includes(alias)) ?? name));
      return options(parser).example(`$0 ${example}`, '');
    };
    group.command([usage, ...aliases], describe, builder, run);
  };
}

export const REMOVE_ALIASES = ['rm', 'delete', 'del'];
/** The original's name for --yes is --force. */
export const skipQuestionOption = { ...yesOption, alias: ['y', 'force', 'f'] } as const;

const checked =
  <T>(parse: (text: string) => T | undefined, what: string) =>
  (text: string): T => {
    const value = typeof text === 'string' ? parse(text) : undefined;
    if (value === undefined) throw new UsageError(`"${text}" is not ${what}`);
    return value;
  };

export const guidArgument = (describe: string) =>
  ({ type: 'string', describe, coerce: checked(normalizeGuid, 'a GUID of 32 hex digits') }) as const;

export const uuidArgument = (describe: string) =>
  ({ type: 'string', describe, coerce: checked(normalizeUuid, 'a UUID') }) as const;

export function countArgument(describe: string, min = 1) {
  const parse = (text: string) => (/^\d{1,15}$/.test(text) && Number(text) >= min ? Number(text) : undefined);
  return { type: 'string', describe, coerce: checked(parse, `a whole number from ${min} up`) } as const;
}

const MILLISECONDS_PER: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** A time without a zone is refused, since the server's and the operator's may differ. */
function parseTime(text: string): string | undefined {
  const [, count, unit = ''] = /^(\d{1,5})([smhd])$/.exec(text) ?? [];
  if (count) return new Date(Date.now() - Number(count) * (MILLISECONDS_PER[unit] ?? 0)).toISOString();
  const [, day] =
    /^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d))?$/i.exec(text) ?? [];
  // Date takes 30 February for a day in March.
  if (!day || Number.isNaN(Date.parse(text)) || !new Date(day).toISOString().startsWith(day))
    return undefined;
  return new Date(text).toISOString();
}

export const timeArgument = (describe: string) =>
  ({
    type: 'string',
    describe,
    coerce: checked(
      parseTime,
      'a time such as 2026-01-31T12:00:00Z, a UTC date such as 2026-01-31, or an age such as 2h',
    ),
  }) as const;

export function notFound(what: string, listCommand: string): never {
  throw new KbmError('ResourceNotFound', `${what} not found`, { hint: `See 'kbmctl ${listCommand}'.` });
}
