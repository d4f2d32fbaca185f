// libpq's sslmode and its files: https://www.postgresql.org/docs/current/libpq-ssl.html
// pg's own compatible mode knows neither "allow", nor falling back, nor the variables and default files.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { fileError } from '../../common/files.js';
import { KbmError } from '../../common/errors.js';

type Environment = Record<string, string | undefined>;
type Values = ReadonlyMap<string, string>;

const FILES = {
  sslrootcert: ['PGSSLROOTCERT', 'root.crt'],
  sslcert: ['PGSSLCERT', 'postgresql.crt'],
  sslkey: ['PGSSLKEY', 'postgresql.key'],
} as const;
type FileParameter = keyof typeof FILES;

export const TLS_PARAMETERS = ['ssl', 'sslmode', 'sslpassword', 'uselibpqcompat', ...Object.keys(FILES)];

/** Whether each try has TLS. "no-verify" is pg's own. */
const MODES = new Map([
  ['disable', [false]],
  ['allow', [false, true]],
  ['prefer', [true, false]],
  ['require', [true]],
  ['verify-ca', [true]],
  ['verify-full', [true]],
  ['no-verify', [true]],
]);

/** libpq has only the first. */
const SSL_VALUES = new Map([
  ['true', 'require'],
  ['1', 'verify-full'],
  ['0', 'disable'],
  ['no-verify', 'no-verify'],
]);

export interface TlsPlan {
  /** In the order to try them. The files are read each time, so that a renewed one needs no restart. */
  choices(): (ConnectionOptions | false)[];
  faults: string[];
  warnings: string[];
}

/** A file that the URL names must be there. libpq would go on without it, and verify nothing. */
function findFile(parameter: FileParameter, values: Values, env: Environment): string | undefined {
  const [variable, name] = FILES[parameter];
  const path = env[variable] || (env.HOME && join(env.HOME, '.postgresql', name));
  return values.get(parameter) ?? (path && (path === 'system' || existsSync(path)) ? path : undefined);
}

function readFile(parameter: FileParameter, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (cause) {
    // Neither the path nor the cause: a slip can join a password to the path.
    const { code } = cause as { code: string };
    const reason = Object.assign(new Error(code), { code });
    throw new KbmError('BadSetting', fileError('read', `the "${parameter}" file`, reason).message);
  }
}

function chooseMode(values: Values, env: Environment, faults: string[]): string | undefined {
  const [ssl, sslmode] = [values.get('ssl'), values.get('sslmode')];
  const unknown = (what: string) => faults.push(`${what} that is not one of libpq's`);
  if (sslmode && MODES.has(sslmode)) return sslmode;
  if (sslmode) unknown('has an "sslmode"');
  else if (ssl && SSL_VALUES.has(ssl)) return SSL_VALUES.get(ssl);
  else if (ssl) unknown('has a value of "ssl"');
  // As pg has it, and the safest reading of a slip.
  if (sslmode ?? ssl) return 'verify-full';
  if (env.PGSSLMODE && MODES.has(env.PGSSLMODE)) return env.PGSSLMODE;
  if (env.PGSSLMODE) unknown('comes with a PGSSLMODE');
  return undefined;
}

function weakness(mode: string, hasCa: boolean): string | undefined {
  if (mode === 'allow' || mode === 'prefer') return 'may be reached without TLS';
  if (mode === 'require' && !hasCa) return 'does not have its certificate verified';
  const checksCaOnly = hasCa && (mode === 'require' || mode === 'verify-ca');
  return checksCaOnly ? 'does not have the name in its certificate checked' : undefined;
}

export function planTls(values: Values, env: Environment): TlsPlan {
  const faults: string[] = [];
  const asked = chooseMode(values, env, faults);
  const root = findFile('sslrootcert', values, env);
  if (!root && env.PGSSLROOTCERT) faults.push('comes with a PGSSLROOTCERT that names no file');
  const isDirect = (values.get('sslnegotiation') ?? env.PGSSLNEGOTIATION) === 'direct';
  // Anybody can get a certificate from a public CA, so with those the name is always checked.
  const wantsPublicCas = root === 'system' ? asked !== 'disable' : asked === 'verify-ca' && !root;
  const cannotFallBack = isDirect && (MODES.get(asked ?? 'prefer')?.length ?? 0) > 1;
  const mode = wantsPublicCas || cannotFallBack ? 'verify-full' : (asked ?? 'prefer');
  const caFile = root === 'system' || mode === 'no-verify' ? undefined : root;

  function options(): ConnectionOptions {
    const cert = readFile('sslcert', findFile('sslcert', values, env));
    return {
      ca: readFile('sslrootcert', caFile),
      cert,
      key: cert && readFile('sslkey', findFile('sslkey', values, env)),
      passphrase: values.get('sslpassword'),
      rejectUnauthorized: mode === 'verify-full' || caFile !== undefined,
      ...(mode !== 'verify-full' && { checkServerIdentity: () => undefined }),
    };
  }

  // Any mention of TLS used to mean verify-full, unless the URL asked for libpq's meaning.
  const mentionsTls = asked !== undefined || Object.keys(FILES).some((key) => values.has(key));
  const weaker =
    mentionsTls && values.get('uselibpqcompat') !== 'true' && weakness(mode, caFile !== undefined);
  return {
    choices: () => (MODES.get(mode) ?? []).map((hasTls) => hasTls && options()),
    faults,
    warnings: weaker
      ? [
          `with sslmode=${mode} the database ${weaker}, as in libpq. kbm 0.1 took that for sslmode=verify-full: set it to keep the check`,
        ]
      : [],
  };
}
