// Runs beside the daemon and takes no lock, so neither holds the other up. Only the server's clock counts.
import { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { backOff } from '../../common/back-off.js';
import { explain, KbmError } from '../../common/errors.js';
import type { Logger } from '../../common/log.js';
import { BACKDATE_MS, nodeName } from '../../protocol/node-certificate.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { holdsSomethingElse, readCredential, readPassword } from './files.js';
import { obtainCertificate } from './obtain.js';

/** Timers stand still while a machine is suspended, and files get deleted. */
const MAX_REST_MS = 15 * 60_000;
/** Whatever the servers' clocks say, this keeps a node under its limit of certificates. */
const REST_AFTER_ISSUE_MS = 150_000;
const DELAYS = { first: 2000, longest: 300_000 };

export interface RenewalOptions {
  pem: string;
  pkcs12?: { path: string; passwordFile: string } | undefined;
  groupReadable: boolean;
  volumes(): Promise<Volume[]>;
  log: Pick<Logger, 'info' | 'warn'>;
}

/** After 50 to 60% of its life. The serial is random, and spreads a fleet that booted together. */
function renewalTime({ validFrom, validTo, serialNumber }: X509Certificate): number {
  const issued = Date.parse(validFrom) + BACKDATE_MS;
  const share = 0.5 + Number.parseInt(serialNumber.slice(-2), 16) / 2550;
  return issued + (Date.parse(validTo) - issued) * share;
}

/** How long the files can stay as they are. */
async function timeLeft(
  context: Pick<NodeContext, 'api' | 'signal' | 'nodeUuid'>,
  { pem, pkcs12 }: RenewalOptions,
): Promise<number> {
  const { certificate: ca, serverTime } = await (await context.api()).certificates.getCa({
    signal: context.signal,
  });
  const { certificate } = (await readCredential(pem)) ?? {};
  const isGood =
    certificate?.subjectAltName === `DNS:${nodeName(await context.nodeUuid())}` &&
    certificate.verify(new X509Certificate(ca).publicKey) &&
    Date.parse(certificate.validFrom) <= serverTime &&
    (!pkcs12 || existsSync(pkcs12.path));
  return isGood ? renewalTime(certificate) - serverTime : 0;
}

async function renew(context: NodeContext, options: RenewalOptions): Promise<void> {
  const { pem, groupReadable, log } = options;
  for (const path of [pem, ...(options.pkcs12 ? [options.pkcs12.path] : [])]) {
    if (!(await holdsSomethingElse(path))) continue;
    throw new KbmError('FileExists', `${path} holds something other than a node certificate`, {
      hint: 'Remove it, or name another file.',
    });
  }
  const pkcs12 = options.pkcs12 && {
    path: options.pkcs12.path,
    password: await readPassword(options.pkcs12.passwordFile),
  };
  const outputs = { pem, pkcs12, groupReadable };
  const { serial, expires } = await obtainCertificate(context, await options.volumes(), outputs);
  log.info({ serial, expires }, 'certificate renewed');
}

/** Keeps a current certificate in the files until the signal aborts. It waits out every failure. */
export async function keepCertificate(
  context: NodeContext & { signal: AbortSignal },
  options: RenewalOptions,
): Promise<void> {
  const { clock, random, signal } = context;
  let trouble: { message: string; earlier: number } | undefined;

  /** Returns how long to rest. */
  async function round(): Promise<number> {
    try {
      const left = await timeLeft(context, options);
      if (left <= 0) await renew(context, options);
      trouble = undefined;
      // The server's time comes in whole seconds.
      return left <= 0 ? REST_AFTER_ISSUE_MS : Math.min(left + 1000, MAX_REST_MS);
    } catch (error) {
      const message = `cannot renew the certificate: ${explain(error)}`;
      if (message !== trouble?.message && !signal.aborted) options.log.warn(message);
      trouble = { message, earlier: trouble ? trouble.earlier + 1 : 0 };
      return backOff(DELAYS, trouble.earlier, random);
    }
  }

  while (!signal.aborted) await clock.sleep(await round(), signal).catch(() => undefined);
}
