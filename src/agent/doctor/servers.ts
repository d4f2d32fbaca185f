import type { Reply } from '../../client/endpoint.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { hasCode } from '../../common/errors.js';
import { healthSchema } from '../../protocol/schemas/common.js';
import type { NodeSettings } from '../host/settings.js';
import { about, asWarning, type Finding } from './finding.js';

/** When the server itself begins to warn. */
const NOTICE_MS = 30 * 86_400_000;

const minute = (time: number) => `${new Date(time).toISOString().slice(0, 16).replace('T', ' ')} UTC`;

function checkExpiry(url: string, end: number | undefined, now: number): Finding {
  const { ok, warning } = about('certificate', url);
  if (end === undefined)
    return warning('PlainHttp', 'there is none, so the PIN crosses the network in clear', 'Use https://.');
  if (end - now > NOTICE_MS) return ok(`trusted until ${minute(end)}`);
  return warning(
    'CertificateExpiring',
    `no boot can use this server after ${minute(end)}, when its certificate or a CA in its chain ends`,
    'Renew it on the server, and send kbmapi SIGHUP. If the CA changes, give every node the new one first.',
  );
}

async function checkServer(url: string, caFile: string | undefined, now: number): Promise<Finding[]> {
  const [{ Failover }, { readJson }] = await Promise.all([
    import('../../client/failover.js'),
    import('../../client/replies.js'),
  ]);
  // A mistaken URL may hold a password.
  const name = url.replace(/^(\w+:\/\/)?.*@/s, '$1');
  const [server, certificate] = [about('server', name), about('certificate', name)];
  try {
    const ca = caFile === undefined ? undefined : await readCertificates(caFile);
    const read = async (reply: Reply) => [
      server.ok(`ready, version ${(await readJson(reply, healthSchema)).version}`),
      checkExpiry(name, reply.trustedUntil, now),
    ];
    const client = new Failover({ urls: [url], ca, retries: 0 });
    return await client.call({ method: 'GET', target: '/ready', public: true, read });
  } catch (error) {
    return hasCode(error, 'UntrustedServer')
      ? [server.unchecked(error.code, 'needs a certificate that is trusted'), certificate.error(error)]
      : [server.error(error), certificate.unchecked('NoServer', 'needs the server')];
  }
}

/** One server is enough for a boot, but kbmd does not start with a URL that it cannot read. */
export async function checkServers({ url = [], ca }: NodeSettings, now: number): Promise<Finding[]> {
  if (url.length === 0)
    return [about('server').failed('NoServer', 'no server is named', 'Put "url" in the settings file.')];
  const findings = (await Promise.all(url.map((each) => checkServer(each, ca, now)))).flat();
  if (!findings.some(isReadyServer)) return findings;
  return findings.map((finding) => (finding.code === 'BadUrl' ? finding : asWarning(finding)));
}

export const isReadyServer = ({ check, state }: Finding) => check === 'server' && state === 'ok';

/** No volume waits for it, so the worst is a warning. */
export async function checkNodeCertificate(path: string, now: number): Promise<Finding> {
  const { ok, warning, error } = about('node-certificate', path);
  const fix = "kbmd renews it, and 'journalctl -u kbmd' says why it has not.";
  try {
    const { readCredential } = await import('../certificate/files.js');
    const credential = await readCredential(path);
    if (!credential) return warning('NoCertificate', 'there is no node certificate in it', fix);
    const end = Date.parse(credential.certificate.validTo);
    return end > now ? ok(`valid until ${minute(end)}`) : warning('Expired', `ended at ${minute(end)}`, fix);
  } catch (cause) {
    return asWarning(error(cause));
  }
}
