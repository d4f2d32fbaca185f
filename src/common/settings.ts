import { dirname, resolve } from 'node:path';
import { KbmError, UsageError } from './errors.js';
import { readInput } from './files.js';
import { isRecord, parseEditedJson } from './json.js';
import { closestName, decodeUnicode, requireLegible } from './text.js';

/** One kind of value. It arrives as JSON from a file, and as text from the environment or a flag. */
export interface SettingType<T> {
  /** Completes "must be ...". */
  expected: string;
  /** Undefined refuses the value. `folder` is where a relative path starts from. */
  parse(value: unknown, folder: string): T | undefined;
}

export interface Setting<T> {
  type: SettingType<T>;
  /** Environment variables, of which the first one set wins. */
  env?: readonly string[];
  default?: T;
}

export type SettingsOf<Spec> = {
  [Name in keyof Spec]: Spec[Name] extends { type: SettingType<infer T> }
    ? Spec[Name] extends { default: unknown }
      ? T
      : T | undefined
    : never;
};

const asText = (value: unknown) =>
  typeof value === 'number'
    ? String(value)
    : typeof value === 'string' && value.trim()
      ? value.trim()
      : undefined;

const BOOLEANS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);

const SECONDS_PER: Record<string, number> = { '': 1, s: 1, m: 60, h: 3600, d: 86_400 };

export const settingTypes = {
  text: { expected: 'text', parse: asText } satisfies SettingType<string>,

  path: {
    expected: 'a path',
    parse(value, folder) {
      const text = asText(value);
      return text && resolve(folder, text);
    },
  } satisfies SettingType<string>,

  boolean: {
    expected: 'true or false',
    parse: (value) => (typeof value === 'boolean' ? value : BOOLEANS.get(asText(value)?.toLowerCase() ?? '')),
  } satisfies SettingType<boolean>,

  /** In seconds. */
  duration: {
    expected: 'a number of seconds, or a duration such as 90s, 15m, 12h or 15d',
    parse(value) {
      const [, count, unit = ''] = /^(\d{1,10}(?:\.\d+)?) ?([smhd]?)$/i.exec(asText(value) ?? '') ?? [];
      return count === undefined ? undefined : Number(count) * (SECONDS_PER[unit.toLowerCase()] ?? 1);
    },
  } satisfies SettingType<number>,

  integer: (min: number, max: number): SettingType<number> => ({
    expected: `a whole number from ${min} to ${max}`,
    parse(value) {
      const number = /^\d+$/.test(asText(value) ?? '') ? Number(value) : Number.NaN;
      return number >= min && number <= max ? number : undefined;
    },
  }),

  oneOf: <const T extends string>(...choices: T[]): SettingType<T> => ({
    expected: `one of ${choices.join(', ')}`,
    parse: (value) => choices.find((choice) => choice === asText(value)?.toLowerCase()),
  }),

  /** A JSON array, a repeated flag, or text separated by commas. */
  list: <T>(item: SettingType<T>): SettingType<T[]> => ({
    expected: `a list in which each item is ${item.expected}`,
    parse(value, folder) {
      const items: unknown[] = Array.isArray(value)
        ? value
        : (asText(value)?.split(',').filter(asText) ?? [value]);
      const parsed = items.map((each) => item.parse(each, folder));
      return parsed.every((each) => each !== undefined) ? parsed : undefined;
    },
  }),
};

const badSetting = (message: string) => new KbmError('BadSetting', message);

async function readSettingsFile(path: string, known: string[]): Promise<Record<string, unknown>> {
  const contents = parseEditedJson(decodeUnicode(await readInput(path)), path);
  if (!isRecord(contents)) throw badSetting(`${path} must hold a JSON object`);
  const unknown = Object.keys(contents).find((name) => !known.includes(name));
  if (unknown === undefined) return contents;
  const meant = closestName(unknown, known);
  throw new KbmError('BadSetting', `${path} has an unknown setting "${unknown}"`, {
    hint: meant ? `Did you mean "${meant}"?` : `The settings are: ${known.join(', ')}.`,
  });
}

export interface SettingSources {
  file?: string | undefined;
  env?: Record<string, string | undefined>;
  /** By setting name. */
  flags?: Record<string, unknown>;
}

/** Flags win over the environment, and that over the file. Errors never quote a value: some hold passwords. */
export async function loadSettings<Spec extends Record<string, Setting<unknown>>>(
  spec: Spec,
  { file, env = {}, flags = {} }: SettingSources,
): Promise<SettingsOf<Spec>> {
  const stored = file === undefined ? {} : await readSettingsFile(file, Object.keys(spec));

  function resolveSetting(name: string, { type, env: variables = [], default: fallback }: Setting<unknown>) {
    const parse = (value: unknown, folder: string, source: string, refuse = badSetting) => {
      requireLegible(JSON.stringify(value), source);
      const parsed = type.parse(value, folder);
      if (parsed === undefined) throw refuse(`${source} must be ${type.expected}`);
      return parsed;
    };
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    if (flags[name] !== undefined) return parse(flags[name], '.', flag, (message) => new UsageError(message));
    const variable = variables.find((each) => env[each]);
    if (variable) return parse(env[variable], '.', variable);
    if (file === undefined || stored[name] === undefined || stored[name] === null) return fallback;
    return parse(stored[name], dirname(file), `"${name}" in ${file}`);
  }

  const entries = Object.entries(spec).map(([name, setting]) => [name, resolveSetting(name, setting)]);
  return Object.fromEntries(entries) as SettingsOf<Spec>;
}
