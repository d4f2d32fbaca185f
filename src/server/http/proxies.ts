// Who is behind a proxy. Fastify reads X-Forwarded-For from its end, and stops at the first hop that is no proxy.
import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { KbmError } from '../../common/errors.js';
import { readExactText } from '../../common/files.js';
import { networkMatcher } from '../../common/networks.js';
import type { Uses } from '../domain/uses.js';

const MIN_SECRET_LENGTH = 32;
/** Stands before the first hop. A list that is empty, or holds only proxies, then ends in no address. */
const NOBODY = 'unknown';

const digest = (text: string) => hash('sha256', text, 'buffer');

async function readSecret(path: string): Promise<Buffer> {
  const secret = (await readExactText(path)).trim();
  if (secret.length >= MIN_SECRET_LENGTH) return digest(secret);
  throw new KbmError('BadSetting', `${path} must hold a secret of at least ${MIN_SECRET_LENGTH} characters`, {
    hint: "Make one with 'openssl rand -hex 32', and have the proxy send it as Kbm-Proxy-Secret.",
  });
}

/**
 * Returns what each request must pass through before fastify reads its address. A proxy that hands on its client's
 * X-Forwarded-For looks just like one that wrote it, so only a secret shows that it was set up for the job.
 */
export async function forwardingScreen({ log, settings }: Uses<'log' | 'settings'>) {
  const { trustedProxies, proxySecretFile } = settings;
  const secret = proxySecretFile === undefined ? undefined : await readSecret(proxySecretFile);
  const isProxy = networkMatcher(trustedProxies);
  if (trustedProxies.length > 0 && !secret)
    log.warn(
      '"proxySecretFile" is not set: a client can forge its address unless every proxy sets X-Forwarded-For',
    );
  let hasWarned = false;

  return ({ headers, socket }: IncomingMessage): void => {
    if (trustedProxies.length === 0 || !isProxy(socket.remoteAddress ?? '')) return;
    const { 'x-forwarded-for': hops, 'kbm-proxy-secret': proof = '' } = headers;
    const isProven = !secret || timingSafeEqual(digest(String(proof)), secret);
    headers['x-forwarded-for'] = isProven && hops ? `${NOBODY}, ${String(hops)}` : NOBODY;
    if (isProven || !hops || hasWarned) return;
    hasWarned = true;
    log.warn(
      { proxy: socket.remoteAddress },
      'X-Forwarded-For is ignored without the right Kbm-Proxy-Secret',
    );
  };
}
