import { existsSync } from 'node:fs';
import { loadSettings, type SettingsOf, type SettingType, settingTypes } from '../../common/settings.js';
import { normalizeUuid } from '../../protocol/identifiers.js';

export const DEFAULT_SETTINGS_FILE = '/etc/kbm/kbmd.json';

const { boolean, duration, list, path, text, oneOf } = settingTypes;

const uuid: SettingType<string> = {
  expected: 'a UUID, such as 15966912-8fad-41cd-bd82-abe6468354b5',
  parse: (value) => (typeof value === 'string' ? normalizeUuid(value) : undefined),
};

/** A timer of more than 24 days would fire at once. */
const timeLimit: SettingType<number> = {
  expected: `${duration.expected}, and at most 20d`,
  parse(value) {
    const seconds = duration.parse(value);
    return seconds !== undefined && seconds <= 20 * 86_400 ? seconds : undefined;
  },
};

/** Shared by kbmd and kbmadm, so that both act on the same card and volumes. */
const NODE_SETTINGS = {
  url: { type: list(text), env: ['KBMAPI_URL'] },
  ca: { type: path, env: ['KBMAPI_CA'] },
  card: { type: text, env: ['KBM_CARD'] },
  cnUuid: { type: uuid, env: ['KBM_CN_UUID'] },
  volumes: { type: list(text), env: ['KBM_VOLUMES'] },
  open: { type: boolean, env: ['KBM_OPEN'], default: true },
  /** Seconds that a boot waits for the card and the server. 0 is for ever. */
  bootTimeout: { type: timeLimit, env: ['KBM_BOOT_TIMEOUT'], default: 120 },
  /** Set in the image's own copy of the settings. Only some of the node's volumes can be seen from there. */
  initramfs: { type: boolean, env: ['KBM_INITRAMFS'], default: false },
  lockFile: { type: path, env: ['KBM_LOCK_FILE'] },
  logLevel: {
    type: oneOf('debug', 'info', 'warn', 'error', 'silent'),
    env: ['KBM_LOG_LEVEL'],
    default: 'info' as const,
  },
  certificatePem: { type: path, env: ['KBM_CERTIFICATE_PEM'] },
  certificatePkcs12: { type: path, env: ['KBM_CERTIFICATE_PKCS12'] },
  certificatePasswordFile: { type: path, env: ['KBM_CERTIFICATE_PASSWORD_FILE'] },
  certificateGroupReadable: { type: boolean, env: ['KBM_CERTIFICATE_GROUP_READABLE'], default: false },
};

export type NodeSettings = SettingsOf<typeof NODE_SETTINGS>;

export const namedSettingsFile = (file: string | undefined, env: NodeJS.ProcessEnv) =>
  file ?? (env.KBM_CONFIG || undefined);

/** The settings as they would be with no file. */
export const checkNodeFlags = (flags: Record<string, unknown>, env: NodeJS.ProcessEnv = {}) =>
  loadSettings(NODE_SETTINGS, { env, flags });

export function loadNodeSettings(
  file: string | undefined,
  env: NodeJS.ProcessEnv,
  flags: Record<string, unknown>,
): Promise<NodeSettings> {
  const usual = existsSync(DEFAULT_SETTINGS_FILE) ? DEFAULT_SETTINGS_FILE : undefined;
  return loadSettings(NODE_SETTINGS, { file: namedSettingsFile(file, env) ?? usual, env, flags });
}
