// What a database URL means. Its syntax is read by pg's parser, as it always was, so that a stored URL keeps naming
// the same database. Its parameters mean what they do to libpq:
// https://www.postgresql.org/docs/current/libpq-connect.html
import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import type pg from 'pg';
import { parse } from 'pg-connection-string';
import { KbmError } from '../../common/errors.js';
import { type Attempt, clientFor } from './postgres-client.js';
import { planTls, TLS_PARAMETERS } from './postgres-tls.js';

type Environment = Record<string, string | undefined>;

export interface PostgresTarget {
  /** For messages. It holds no part of a password. */
  name: string;
  /** Use it in place of pg.Client. It has the address, credentials and TLS, and takes any other option. */
  Client: typeof pg.Client;
  /** What libpq would do otherwise. A new URL is refused for these, and a stored one goes on as it did. */
  faults: string[];
  /** Where libpq's meaning protects less than kbm 0.1 did. */
  warnings: string[];
}

/** Only pg has these. */
const TIMEOUTS = [
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
  'query_timeout',
];
const HANDED_TO_PG = [
  'options',
  'application_name',
  'fallback_application_name',
  'sslnegotiation',
  ...TIMEOUTS,
];
const HONOURED = ['host', 'port', 'user', 'password', 'connect_timeout', ...HANDED_TO_PG, ...TLS_PARAMETERS];

/** libpq's that pg lacks: the variable for each, and any value that asks for what happens anyway. */
const LACKING = new Map<string, [variable?: string, harmless?: RegExp]>([
  ['channel_binding', ['PGCHANNELBINDING', /^disable$/]],
  ['client_encoding', [undefined, /^utf-?8$/i]],
  ['gssencmode', ['PGGSSENCMODE', /^disable$/]],
  ['hostaddr', ['PGHOSTADDR']],
  ['keepalives', [undefined, /^1$/]],
  ['require_auth', ['PGREQUIREAUTH']],
  ['requirepeer', ['PGREQUIREPEER']],
  ['requiressl', ['PGREQUIRESSL', /^0$/]],
  ['service', ['PGSERVICE']],
  ['ssl_max_protocol_version', ['PGSSLMAXPROTOCOLVERSION']],
  ['ssl_min_protocol_version', ['PGSSLMINPROTOCOLVERSION', /^TLSv1\.2$/]],
  ['sslcompression', ['PGSSLCOMPRESSION', /^0$/]],
  ['sslcrl', ['PGSSLCRL']],
  ['sslcrldir', ['PGSSLCRLDIR']],
  ['sslsni', ['PGSSLSNI', /^1$/]],
  ['target_session_attrs', ['PGTARGETSESSIONATTRS', /^any$/]],
]);

const ESCAPES = 'In a password write / as %2F, ? as %3F, # as %23, @ as %40, & as %26 and % as %25.';

/** It never quotes the URL. */
const refusal = (why: string, hint: string) =>
  new KbmError('BadSetting', `the database URL ${why}`, { hint });

const severalHosts = (source = 'names') =>
  refusal(
    `${source} several hosts, which kbmapi does not support`,
    'Give one address that always leads to the primary.',
  );

function splitUrl(url: string) {
  const [, authority = '', path = '', query = '', fragment = ''] =
    /^\w+:\/\/([^/?#]*)([^?#]*)([^#]*)([^]*)$/.exec(url) ?? [];
  return { authority, path, query, fragment };
}

/** Every parameter as text, with `database` from the path. Empty ones count as left out. */
function readValues(url: string): Map<string, string> {
  const { authority, path, query, fragment } = splitUrl(url);
  const isWhole = !(path + query + fragment).includes('@');
  if (isWhole && authority.split('@').pop()?.includes(',')) throw severalHosts();
  // Under their own names these would have the parser read files and print warnings.
  const masked = query.replace(/(^\?|&)(?=ssl|uselibpq)/g, '$1masked.');
  try {
    const parsed = Object.entries(parse(`postgres://${authority}${path}${masked}${fragment}`));
    return new Map(
      parsed.flatMap(([key, value]) =>
        value && typeof value === 'string' ? [[key.replace(/^masked\./, ''), value]] : [],
      ),
    );
  } catch {
    throw refusal('cannot be read', `Its form is postgres://USER:PASSWORD@HOST:PORT/DATABASE. ${ESCAPES}`);
  }
}

/** Whether a password may have spilled out of its place, into a part that an error would quote. */
function mayHaveSpilled(url: string, values: Map<string, string>): boolean {
  const { authority, path, query, fragment } = splitUrl(url);
  const others = [...values].filter(([key]) => !key.endsWith('password')).map(([, value]) => value);
  return (
    (authority.includes(':') ? path + query + fragment : path).includes('@') ||
    others.some((value) => /(password|pwd)\s*=/i.test(value)) ||
    ['user', 'database'].some((key) => /[:=]/.test(values.get(key) ?? ''))
  );
}

function syntaxFaults(url: string, isDoubtful: boolean): string[] {
  const { path, query, fragment } = splitUrl(url);
  const faults = {
    'has an @, : or = where it could be part of a password': isDoubtful,
    'has a #, after which everything is ignored': fragment !== '',
    // In `options` a plus cannot be meant as one, and URL libraries write spaces so.
    'has a +, which is read as a space: write %20 or %2B': /[?&](?!options=)[^&]*\+/.test(query),
    "has an escaped sign in the database's name, which is not decoded": /%(2[346BCF]|3[ABDF]|40)/i.test(path),
    'has a bare space or %, so that some escapes are not decoded':
      / |%(?![\da-f]{2})/i.test(url) && /%(?!\d\d)[\da-f]{2}/i.test(url),
  };
  return Object.entries(faults).flatMap(([fault, applies]) => (applies ? fault : []));
}

function parameterFaults(url: string, env: Environment, isDoubtful: boolean): string[] {
  const faults: string[] = [];
  let mayName = !isDoubtful;
  for (const [index, [key, value]] of [...new URLSearchParams(splitUrl(url).query)].entries()) {
    // After a password, an unknown name may be the rest of it.
    const which = LACKING.has(key) || (mayName && /^\w+$/.test(key)) ? `"${key}"` : `number ${index + 1}`;
    if (!HONOURED.includes(key) && !LACKING.get(key)?.[1]?.test(value))
      faults.push(`has the parameter ${which}, which kbmapi does not support`);
    if (/password|pwd/i.test(key)) mayName = false;
  }
  for (const [variable, harmless] of LACKING.values()) {
    const value = variable && env[variable];
    if (value && !harmless?.test(value)) faults.push(`comes with ${variable}, which kbmapi does not support`);
  }
  return faults;
}

/** No host means the local socket. kbm 0.1 took it for localhost, so that is tried next. */
function hostsToTry(host: string | undefined, port: number): string[] {
  if (host) return [host];
  // libpq has one of these built in.
  const folder = existsSync('/var/run/postgresql') ? '/var/run/postgresql' : '/tmp';
  return existsSync(`${folder}/.s.PGSQL.${port}`) ? [folder, 'localhost'] : ['localhost'];
}

/** In milliseconds. For libpq the least is two seconds, and 0 sets no limit. */
function connectLimit(text = '0', faults: string[]): number {
  if (!/^-?\d+$/.test(text)) faults.push('has a "connect_timeout" that is not a whole number');
  return Number(text) > 0 ? Math.max(2, Number(text)) * 1000 : Infinity;
}

/** `env` is for parameters that the URL leaves out. pg itself reads PGPASSWORD, PGPASSFILE and PGOPTIONS. */
export function readPostgresUrl(url: string, env: Environment = process.env): PostgresTarget {
  const values = readValues(url);
  const value = (key: string, variable: string) => values.get(key) ?? (env[variable] || undefined);
  const [host, portText = '5432'] = [value('host', 'PGHOST'), value('port', 'PGPORT')];
  const isDoubtful = mayHaveSpilled(url, values);
  if (!isDoubtful && ((host?.includes(',') && !existsSync(host)) || portText.includes(',')))
    throw severalHosts(values.has('host') ? 'names' : 'comes with PGHOST or PGPORT for');
  const port = Number(portText);
  if (!Number.isInteger(port) || port < 1 || port > 65_535)
    throw refusal('has a port that is not a number from 1 to 65535', ESCAPES);

  const user = value('user', 'PGUSER') ?? (env.USER || userInfo().username);
  const database = value('database', 'PGDATABASE') ?? user;
  const tls = planTls(values, env);
  const faults = [...syntaxFaults(url, isDoubtful), ...parameterFaults(url, env, isDoubtful), ...tls.faults];
  const hosts = hostsToTry(host, port);
  const isSocket = (each: string) => each.startsWith('/');
  const config: pg.ClientConfig = {
    ...Object.fromEntries([...values].filter(([key]) => HANDED_TO_PG.includes(key))),
    user,
    password: values.get('password'),
    database,
    port,
  };
  const attempts = (): Attempt[] =>
    hosts.flatMap((each) => (isSocket(each) ? [false] : tls.choices()).map((ssl) => ({ host: each, ssl })));
  const limitMs = connectLimit(value('connect_timeout', 'PGCONNECT_TIMEOUT'), faults);
  return {
    name: isDoubtful ? 'PostgreSQL database' : `PostgreSQL database "${database}"`,
    Client: clientFor({ config, attempts, limitMs, isDoubtful }),
    faults: faults.map((fault) => `the database URL ${fault}`),
    warnings: hosts.every(isSocket) ? [] : tls.warnings,
  };
}

/** For a URL that no server depends on yet. */
export function refuseFaults(url: string): void {
  const { faults } = readPostgresUrl(url);
  if (faults.length > 0)
    throw new KbmError('BadSetting', faults.join('; '), {
      hint: `Leave out what is not supported. ${ESCAPES}`,
    });
}
