// How a machine that knows only a fingerprint comes to trust a server.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { get } from 'node:https';
import { systemClock } from '../common/clock.js';
import { fingerprintOf } from '../common/crypto/fingerprint.js';
import { parsePem } from '../common/crypto/pem.js';
import { hasCode, KbmError, messageOf, UsageError } from '../common/errors.js';
import { KbmapiClient } from './client.js';
import { Endpoint } from './endpoint.js';
import { readBody } from './replies.js';

const TIMEOUT_MS = 10_000;

export interface Trust {
  /** In the form of `fingerprintOf`. */
  fingerprint?: string | undefined;
  /** With neither, Node's own list is trusted. */
  ca?: X509Certificate[] | undefined;
}

function secureOrigin(text: string): string {
  const { url } = new Endpoint(text, undefined, systemClock);
  if (url.startsWith('https:')) return url;
  throw new UsageError(`${url} has no certificate to verify`, {
    hint: "Give the server's https:// address.",
  });
}

/** The one request that goes to a server which has not been verified. It carries nothing, and its reply is only a claim. */
async function offeredCas(url: string): Promise<X509Certificate[]> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const request = get(`${url}/ca.pem`, { agent: false, rejectUnauthorized: false, signal });
  // Whoever reads the body sees a later error.
  request.on('error', () => undefined);
  try {
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    const { statusCode: status = 0, headers } = response;
    if (status !== 200) throw new Error(`HTTP ${status}`);
    return parsePem(await readBody({ status, headers, body: response })).map(
      ({ der }) => new X509Certificate(der),
    );
  } catch (cause) {
    const reason = signal.aborted ? `no answer in ${TIMEOUT_MS / 1000} s` : messageOf(cause).trim();
    throw new KbmError(
      'CaUnavailable',
      `cannot get the CA from ${url}: ${reason || 'the connection failed'}`,
      {
        hint: 'Check that kbmapi is running there, and the port, which is usually 8443. If the server is too old to offer its CA, copy its ca.pem and give that to --ca.',
      },
    );
  } finally {
    request.destroy();
  }
}

async function fetchCa(url: string, fingerprint: string): Promise<X509Certificate> {
  const ca = (await offeredCas(url)).find((each) => fingerprintOf(each) === fingerprint);
  if (ca) return ca;
  // What it did offer is not shown, or it would be pasted into the next try.
  throw new KbmError('WrongFingerprint', `${url} has no CA with that fingerprint`, {
    hint: 'Run "kbmapi fingerprint" on the server itself. If that is what you gave, another machine is answering at this address.',
  });
}

async function verify(url: string, ca: X509Certificate[] | undefined): Promise<void> {
  try {
    await new KbmapiClient({ urls: [url], ca, retries: 0 }).health();
  } catch (error) {
    if (ca || !hasCode(error, 'UntrustedServer')) throw error;
    throw new KbmError(error.code, error.message, {
      hint: 'Unless its certificate is from a public CA, give --ca-fingerprint what "kbmapi fingerprint" prints on the server.',
    });
  }
}

/** Returns only when every server has been verified as it will be at boot. The first is asked for the CA. */
export async function meetServers(addresses: [string, ...string[]], trust: Trust) {
  const urls = [...new Set(addresses.map(secureOrigin))];
  const ca = trust.fingerprint ? [await fetchCa(secureOrigin(addresses[0]), trust.fingerprint)] : trust.ca;
  for (const url of urls) await verify(url, ca);
  return { urls, ca };
}
