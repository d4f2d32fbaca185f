import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { looksLikeConnectionString } from '../common/connection-strings.js';
import { KbmError } from '../common/errors.js';
import { LOG_LEVELS, type LogLevel } from '../common/log.js';
import { parseNetwork } from '../common/networks.js';
import { loadSettings, type SettingSources, type SettingType, settingTypes } from '../common/settings.js';
import { isPostgresUrl } from './store/open.js';

export const SETTINGS_FILE = 'settings.json';

const { boolean, duration, integer, list, oneOf, path, text } = settingTypes;
const DAY = 86_400;

const databaseType: SettingType<string> = {
  expected: 'a postgres:// URL or the path of a SQLite file',
  parse(value, folder) {
    const location = text.parse(value) ?? '';
    if (isPostgresUrl(location)) return location;
    const file = location.replace(/^(sqlite|file):(\/\/)?/i, '');
    const resolved = path.parse(file, folder) ?? '';
    // Taken for a file's name, it would be printed with its password. A database that has such a name stays in use.
    const isMistake = looksLikeConnectionString(file) && !existsSync(resolved);
    return isMistake || /^:memory:$/i.test(file) ? undefined : resolved || undefined;
  },
};

const listenType: SettingType<URL> = {
  expected: 'an address such as https://0.0.0.0:8443',
  parse(value) {
    const address = text.parse(value) ?? '';
    const url = URL.parse(address.includes('://') ? address : `https://${address}`);
    return url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` ? url : undefined;
  },
};

const httpUrlType: SettingType<URL> = {
  expected: 'an http:// or https:// URL',
  parse(value) {
    const url = URL.parse(text.parse(value) ?? '');
    return url && /^https?:$/.test(url.protocol) ? url : undefined;
  },
};

const networkType: SettingType<string> = {
  expected: 'an IP address or a network such as 10.0.0.0/24',
  parse: (value) => parseNetwork(text.parse(value) ?? ''),
};

/** In seconds. A bare number counts days, as the specification has it: read as seconds, 15 would lose the history. */
const retentionType: SettingType<number> = {
  expected: 'a number of days, or a duration such as 90s, 12h or 15d',
  parse: (value) => duration.parse(text.parse(value)?.replace(/\d$/, '$&d')),
};

const durationUpTo = (
  longest: string,
  shortest = '1s',
  type: SettingType<number> = duration,
): SettingType<number> => ({
  expected: `a duration from ${shortest} to ${longest}`,
  parse(value, folder) {
    const seconds = type.parse(value, folder) ?? 0;
    return seconds >= (duration.parse(shortest) ?? 1) && seconds <= (duration.parse(longest) ?? 0)
      ? seconds
      : undefined;
  },
});

const timeoutType = durationUpTo('1h');
const lifetimeType = durationUpTo('1d');

const none: string[] = [];

/** Beside the folder, so that a copy of the backups never takes the master key with it. */
export const usualBackupFolder = (dir: string) => `${dir}-backups`;

function settingsSpec(dir: string) {
  const file = (variable: string, name: string) => ({
    type: path,
    env: [variable],
    default: join(dir, name),
  });
  const flag = (...env: string[]) => ({ type: boolean, env, default: false });
  return {
    database: { type: databaseType, env: ['KBMAPI_DATABASE'], default: join(dir, 'kbmapi.db') },
    masterKey: file('KBMAPI_MASTER_KEY_FILE', 'master.key'),
    listen: { type: list(listenType), env: ['KBMAPI_LISTEN'], default: [new URL('https://0.0.0.0:8443')] },
    tlsCertificate: file('KBMAPI_TLS_CERTIFICATE', 'server.pem'),
    tlsKey: file('KBMAPI_TLS_KEY', 'server.key'),
    tlsCa: file('KBMAPI_TLS_CA', 'ca.pem'),
    strictSignatures: flag('KBMAPI_STRICT_SIGNATURES'),
    trustedNetworks: { type: list(networkType), env: ['KBMAPI_TRUSTED_NETWORKS'], default: none },
    reportingNetworks: { type: list(networkType), env: ['KBMAPI_REPORTING_NETWORKS'], default: none },
    trustedProxies: { type: list(networkType), env: ['KBMAPI_TRUSTED_PROXIES'], default: none },
    proxySecretFile: { type: path, env: ['KBMAPI_PROXY_SECRET_FILE'] },
    recoveryTokenDuration: { type: duration, env: ['KBMAPI_RECOVERY_TOKEN_DURATION'] },
    // A bare number is days here too: read as seconds, 90 would have the fleet rekey without end.
    rekeyInterval: { type: durationUpTo('36500d', '1s', retentionType), env: ['KBMAPI_REKEY_INTERVAL'] },
    historyDuration: { type: retentionType, env: ['KBMAPI_HISTORY_DURATION'], default: 15 * DAY },
    auditDuration: { type: retentionType, env: ['KBMAPI_AUDIT_DURATION'], default: 365 * DAY },
    backupFolder: { type: path, env: ['KBMAPI_BACKUP_FOLDER'], default: usualBackupFolder(dir) },
    backupsKept: { type: integer(1, 100_000), env: ['KBMAPI_BACKUPS_KEPT'], default: 24 },
    backupDaysKept: { type: integer(0, 100_000), env: ['KBMAPI_BACKUP_DAYS_KEPT'], default: 30 },
    attestationCa: { type: list(path), env: ['KBMAPI_ATTESTATION_CA'], default: none },
    // The specification uses both names.
    requireAttestation: flag('KBMAPI_REQUIRE_ATTESTATION', 'KBMAPI_ATTESTATION_REQUIRED'),
    requireTokenPreload: flag('KBMAPI_REQUIRE_TOKEN_PRELOAD'),
    registrationsPerHour: {
      type: integer(1, 1_000_000),
      env: ['KBMAPI_REGISTRATIONS_PER_HOUR'],
      default: 5000,
    },
    nodeCertificates: flag('KBMAPI_NODE_CERTIFICATES'),
    nodeCertificateDuration: {
      type: durationUpTo('7d', '10m'),
      env: ['KBMAPI_NODE_CERTIFICATE_DURATION'],
      default: DAY,
    },
    transitionTimeout: { type: timeoutType, env: ['KBMAPI_TRANSITION_TIMEOUT'], default: 300 },
    cnapiUrl: { type: httpUrlType, env: ['KBMAPI_CNAPI_URL'] },
    defaultPolicy: {
      type: oneOf('auto', 'approval'),
      env: ['KBMAPI_DEFAULT_POLICY'],
      default: 'auto' as const,
    },
    requestDuration: { type: lifetimeType, env: ['KBMAPI_REQUEST_DURATION'], default: 3600 },
    approvalDuration: { type: lifetimeType, env: ['KBMAPI_APPROVAL_DURATION'], default: 600 },
    denialDuration: { type: lifetimeType, env: ['KBMAPI_DENIAL_DURATION'], default: 900 },
    webhookUrl: { type: httpUrlType, env: ['KBMAPI_WEBHOOK_URL'] },
    webhookSecretFile: { type: path, env: ['KBMAPI_WEBHOOK_SECRET_FILE'] },
    requestTimeout: { type: timeoutType, env: ['KBMAPI_REQUEST_TIMEOUT'], default: 30 },
    maxConnections: { type: integer(1, 1_000_000), env: ['KBMAPI_MAX_CONNECTIONS'], default: 30_000 },
    maxConnectionsPerAddress: { type: integer(1, 1_000_000), env: ['KBMAPI_MAX_CONNECTIONS_PER_ADDRESS'] },
    logLevel: { type: oneOf<LogLevel>(...LOG_LEVELS), env: ['KBMAPI_LOG_LEVEL'], default: 'info' },
  };
}

async function load(dir: string, sources: SettingSources) {
  const { recoveryTokenDuration, rekeyInterval, ...others } = await loadSettings(settingsSpec(dir), sources);
  return {
    ...others,
    /** The least age at which the specification's routes renew a recovery token. */
    recoveryTokenDuration: recoveryTokenDuration ?? DAY,
    /** The age at which kbmd is given a new one, and so changes its disks' keys. */
    rekeyInterval: rekeyInterval ?? recoveryTokenDuration ?? 90 * DAY,
  };
}

export type Settings = Awaited<ReturnType<typeof load>>;
export type Overrides = Omit<SettingSources, 'file'>;

/** The settings of a folder that has no settings file yet. */
export function initialSettings(dir: string, overrides: Overrides): Promise<Settings> {
  return load(dir, overrides);
}

export function requireServerFolder(dir: string): void {
  if (existsSync(join(dir, SETTINGS_FILE))) return;
  throw new KbmError(
    'NotInitialised',
    `${dir} is not a server's folder: it has no readable ${SETTINGS_FILE}`,
    {
      hint: 'Check --dir, run the command as root, or make the folder with "kbmapi init".',
    },
  );
}

export async function readSettings(dir: string, overrides: Overrides = {}): Promise<Settings> {
  requireServerFolder(dir);
  return load(dir, { file: join(dir, SETTINGS_FILE), ...overrides });
}
