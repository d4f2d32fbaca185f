// The certificate that every https:// address serves: reading it again, and watching for its end.
import { constants, type X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContextOptions, type Server } from 'node:tls';
import { Gauge } from 'prom-client';
import type { Clock } from '../common/clock.js';
import { readCertificates } from '../common/crypto/certificate-files.js';
import { readPrivateKey } from '../common/crypto/key-files.js';
import { explain, KbmError, messageOf } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import type { Metrics } from './metrics.js';
import type { Settings } from './settings.js';

const DAY_MS = 86_400_000;
const RENEW = 'Renew it, and send kbmapi SIGHUP.';

const ROLES = {
  server: { title: "the server's certificate", warningDays: 30, advice: RENEW },
  intermediate: { title: 'an intermediate certificate', warningDays: 30, advice: RENEW },
  // Its successor has to reach every node first.
  ca: {
    title: "the CA's certificate",
    warningDays: 180,
    advice: 'Give every node a new CA before the server.',
  },
};

interface Pair {
  options: SecureContextOptions;
  /** When the first certificate in each role ends. */
  ends: Map<keyof typeof ROLES, number>;
}

/** Not `Uses<...>`, which names this class in its turn. */
interface Needs {
  settings: Settings;
  clock: Clock;
  log: Logger;
  metrics: Metrics;
}

const endOf = ({ validTo }: X509Certificate) => Date.parse(validTo);
const issued = (issuer: X509Certificate, subject: X509Certificate) =>
  subject.checkIssued(issuer) && subject.verify(issuer.publicKey);

function findEnds(chain: X509Certificate[], trusted: X509Certificate[]): Pair['ends'] {
  const ends: Pair['ends'] = new Map();
  for (const [index, certificate] of chain.entries()) {
    const role = index === 0 ? 'server' : certificate.subject === certificate.issuer ? 'ca' : 'intermediate';
    ends.set(role, Math.min(endOf(certificate), ends.get(role) ?? Infinity));
  }
  // A bundle may hold an unrelated CA, or a CA beside its renewal, of which clients take the one that is valid.
  const issuers = trusted.filter((ca) => chain.some((certificate) => issued(ca, certificate)));
  if (issuers.length > 0) ends.set('ca', Math.max(...issuers.map(endOf)));
  return ends;
}

async function readPair({ tlsCertificate, tlsKey, tlsCa }: Settings): Promise<Pair> {
  const chain = await readCertificates(tlsCertificate);
  const key = await readPrivateKey(tlsKey);
  const options = {
    cert: chain.join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }),
    // No node resumes a session, and the key that seals tickets would last as long as the process.
    secureOptions: constants.SSL_OP_NO_TICKET,
  };
  try {
    createSecureContext(options);
    // OpenSSL takes a key of another type without a word, and then fails every handshake.
    if (!chain[0]?.checkPrivateKey(key)) throw new Error('the key is of another type');
  } catch (cause) {
    throw new KbmError('BadCertificate', `cannot use ${tlsCertificate} with ${tlsKey}: ${messageOf(cause)}`, {
      hint: "The file must begin with the server's own certificate, and the key must be that certificate's.",
    });
  }
  // Serving does not need the CA.
  return { options, ends: findEnds(chain, await readCertificates(tlsCa).catch(() => [])) };
}

export class ServedCertificate {
  readonly #needs: Needs;
  readonly #servers: Server[] = [];
  readonly #gauge: Gauge<'certificate'>;
  #pair: Pair | undefined;
  #lastReload = Promise.resolve();

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#gauge = new Gauge({
      name: 'kbmapi_certificate_expiry_timestamp_seconds',
      help: "When the server's certificate, the first of its intermediates, and its CA end.",
      labelNames: ['certificate'],
      registers: [needs.metrics.registry],
    });
  }

  /** Gives `server` the certificate, now and after each reload. */
  async serve<T extends Server>(server: T): Promise<T> {
    this.#servers.push(server);
    this.#use(this.#pair ?? (await readPair(this.#needs.settings)));
    return server;
  }

  /** Never rejects. Reloads take turns, so that the files as they were last read are the ones served. */
  reload(): Promise<void> {
    return (this.#lastReload = this.#lastReload
      .then(() => this.#replace())
      .catch((error: unknown) => this.#needs.log.error(`kept the old certificate: ${explain(error)}`)));
  }

  warnOfEnds(): void {
    const { clock, log } = this.#needs;
    for (const [certificate, end] of this.#pair?.ends ?? []) {
      const { title, warningDays, advice } = ROLES[certificate];
      const [left, date] = [end - clock.now(), new Date(end).toISOString()];
      if (left < 0)
        log.error({ certificate }, `${title} expired at ${date}, so nodes cannot boot. ${advice}`);
      else if (left < warningDays * DAY_MS)
        log.warn({ certificate }, `${title} expires at ${date}. ${advice}`);
    }
  }

  async #replace(): Promise<void> {
    const { clock, log, settings } = this.#needs;
    if (!this.#pair) {
      log.info('there is no certificate to reload: no address is https://');
      return;
    }
    const pair = await readPair(settings);
    const hasExpired = ({ ends }: Pair) => (ends.get('server') ?? 0) < clock.now();
    if (hasExpired(pair) && !hasExpired(this.#pair))
      throw new KbmError('BadCertificate', `the one in ${settings.tlsCertificate} has expired`);
    this.#use(pair);
    log.info({ file: settings.tlsCertificate }, 'reloaded the certificate');
    this.warnOfEnds();
  }

  #use(pair: Pair): void {
    for (const server of this.#servers) server.setSecureContext(pair.options);
    this.#pair = pair;
    this.#gauge.reset();
    for (const [certificate, end] of pair.ends) this.#gauge.set({ certificate }, end / 1000);
  }
}
