import { subscribe } from 'node:diagnostics_channel';
import type { ClientRequest, IncomingMessage } from 'node:http';
import { isIPv6 } from 'node:net';
import type { KbmapiClient } from '../../client/client.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { hasCode, UsageError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { loadSettings, type SettingsOf, type SettingType, settingTypes } from '../../common/settings.js';
import { operatorTokenSigner } from '../../protocol/operator-token.js';
import type { Signer } from '../../protocol/signature.js';
import { tell } from '../shared/output.js';
import { askCode } from './code.js';
import { FINGERPRINT, findSigner } from './identity.js';

export interface GlobalFlags {
  url?: string[] | undefined;
  ca?: string | undefined;
  identity?: string | undefined;
  tokenFile?: string | undefined;
  config?: string | undefined;
  verbose?: boolean | undefined;
}

const identityType: SettingType<string> = {
  expected: "a key's file or fingerprint",
  parse: (value, folder) =>
    typeof value === 'string' && FINGERPRINT.test(value.trim())
      ? value.trim()
      : settingTypes.path.parse(value, folder),
};

const SETTINGS = {
  url: { type: settingTypes.list(settingTypes.text), env: ['KBMAPI_URL'] },
  ca: { type: settingTypes.path, env: ['KBMAPI_CA'] },
  identity: { type: identityType, env: ['KBMAPI_IDENTITY'] },
  host: { type: settingTypes.text, env: ['KBMAPI_HOST'] },
  port: { type: settingTypes.integer(1, 65_535), env: ['KBMAPI_PORT'] },
} as const;

function serverUrls({ url, ca, host, port }: SettingsOf<typeof SETTINGS>): string[] {
  if (url?.length) return url;
  if (host === undefined && port === undefined) {
    throw new UsageError('no server was given', { hint: 'Pass --url https://HOST:PORT, or set KBMAPI_URL.' });
  }
  // Triton's variables name a plain HTTP server, unless there is a sign of TLS.
  const scheme = ca !== undefined || port === 443 ? 'https' : 'http';
  const name = host && isIPv6(host) ? `[${host}]` : (host ?? 'localhost');
  return [`${scheme}://${name}${port ? `:${port}` : ''}`];
}

function traceRequests(): void {
  subscribe('http.client.response.finish', (message) => {
    const { request, response } = message as { request: ClientRequest; response: IncomingMessage };
    const url = `${request.protocol}//${String(request.getHeader('host'))}${request.path}`;
    tell(
      `${request.method} ${url} ${response.statusCode ?? ''} ${String(response.headers['request-id'] ?? '')}`,
    );
  });
}

function settingsFor(flags: GlobalFlags) {
  return loadSettings(SETTINGS, {
    file: flags.config ?? (process.env.KBMCTL_CONFIG || undefined),
    env: process.env,
    flags: { url: flags.url?.join(','), ca: flags.ca, identity: flags.identity },
  });
}

/** The first server's host, as a label for people. */
export async function serverName(flags: GlobalFlags): Promise<string> {
  const [url = ''] = serverUrls(await settingsFor(flags));
  // A colon ends the issuer in an authenticator's label.
  return url.replace(/^.*\/\/(?=.)|:\d+\/?$|\/$/g, '').replaceAll(':', '-');
}

/** A script that was given a token, even an empty one, must not fall back on a stronger key that it finds. */
async function chooseSigner(flags: GlobalFlags, identity: string | undefined): Promise<Signer | undefined> {
  if (flags.tokenFile !== undefined) return operatorTokenSigner(await readInput(flags.tokenFile));
  const token = flags.identity === undefined ? process.env.KBMAPI_TOKEN : undefined;
  return token === undefined ? findSigner(identity) : operatorTokenSigner(token);
}

/** A command for `anyone` looks for no key, so it never asks for a passphrase. One for `either` can do without. */
export async function connect(
  flags: GlobalFlags,
  as: 'operator' | 'either' | 'anyone',
): Promise<KbmapiClient> {
  const settings = await settingsFor(flags);
  const urls = serverUrls(settings);
  const ca = settings.ca === undefined ? undefined : await readCertificates(settings.ca);
  const doWithout = (error: unknown) => {
    if (as === 'either' && hasCode(error, 'SeveralKeys')) return undefined;
    throw error;
  };
  const signer = as === 'anyone' ? undefined : await chooseSigner(flags, settings.identity).catch(doWithout);
  if (flags.verbose) traceRequests();
  const { KbmapiClient } = await import('../../client/client.js');
  return new KbmapiClient({ urls, ca, signer, secondFactor: askCode });
}
