import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../common/bytes.js';
import type { Clock } from '../common/clock.js';
import { explain, KbmError } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import { openDatabase } from './database.js';
import { readAttestationCas } from './domain/cards/attestation.js';
import { Ledger } from './domain/ledger/ledger.js';
import { Quota, RefusalLog } from './domain/audit/refusals.js';
import { LockoutLog } from './domain/release/lockouts.js';
import { readWebhook } from './domain/release/webhook.js';
import { Driver } from './domain/rotation/driver.js';
import { Pollers } from './domain/rotation/pollers.js';
import { Timekeeper } from './domain/time/timekeeper.js';
import type { Services } from './services.js';
import { type App, buildApp } from './http/app.js';
import { Connections } from './http/limits/connections.js';
import { type Listener, listen } from './http/listen.js';
import { ROUTES } from './http/routes.js';
import { runJobs } from './jobs.js';
import { createMetrics } from './metrics.js';
import { Readiness } from './readiness.js';
import { ServedCertificate } from './served-certificate.js';
import type { Settings } from './settings.js';
import { locationWarnings } from './store/location.js';

const HOUR_MS = 3_600_000;
/** A little longer than requests in progress are given. */
const LONGEST_STOP_MS = 12_000;

export interface ServerOptions {
  settings: Settings;
  clock: Clock;
  random: Random;
  log: Logger;
}

export interface RunningServer {
  /** In the order of the `listen` setting. */
  urls: string[];
  services: Services;
  /** Finishes the requests in progress and closes the database. It may be called more than once. */
  stop(): Promise<void>;
}

async function openServices(options: ServerOptions, stopping: AbortSignal): Promise<Services> {
  const { settings, clock, random, log } = options;
  const attestationCas = await readAttestationCas(settings);
  for (const warning of await locationWarnings(settings.database)) log.warn(warning);
  const webhook = await readWebhook(settings);
  const { store, masterKeys, migrations } = await openDatabase(settings, random);
  if (migrations.length > 0) log.info({ migrations }, 'migrated the database');
  const ledger = new Ledger(store, masterKeys, clock);
  const refusals = new RefusalLog(ledger, clock);
  const timekeeper = new Timekeeper({ clock, ledger, log, store });
  await timekeeper.load();
  const metrics = createMetrics(store.reader, () => timekeeper.reckon().isHeld);
  const core = {
    ...options,
    store,
    masterKeys,
    ledger,
    timekeeper,
    refusals,
    metrics,
    attestationCas,
    certificate: new ServedCertificate({ ...options, metrics }),
    webhook,
    stopping,
  };
  const registrations = new Quota({ each: settings.registrationsPerHour, total: Infinity }, HOUR_MS);
  return {
    ...core,
    registrations,
    lockouts: new LockoutLog(core),
    pollers: new Pollers(core),
    driver: new Driver(core),
    readiness: new Readiness(core),
  };
}

/** Resolves once every address is being served. */
export async function startServer(options: ServerOptions): Promise<RunningServer> {
  const { settings, log } = options;
  if (settings.listen.length === 0) throw new KbmError('BadSetting', 'the "listen" setting names no address');
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  const services = await openServices(options, stopping.signal);
  const listeners: Listener[] = [];
  let app: App | undefined;
  let jobs: Promise<void> | undefined;

  async function finishWork(): Promise<void> {
    await Promise.all(listeners.map((listener) => listener.close()));
    await Promise.all([app?.settle(), jobs]);
    await Promise.all([services.pollers.settle(), services.driver.settle()]);
    for (const refused of [services.refusals, services.lockouts])
      await refused.summarise().catch((error: unknown) => log.error(explain(error)));
    await services.ledger.settle();
  }

  async function stop(): Promise<void> {
    stopping.abort();
    const late = sleep(LONGEST_STOP_MS, 'late', { ref: false });
    if (await Promise.race([finishWork(), late]))
      log.warn('stopping without waiting longer for the database');
    await services.store.close();
  }

  try {
    for (const risk of await services.store.risks()) log.warn(risk);
    app = await buildApp(services, ROUTES);
    const connections = new Connections(services);
    for (const url of settings.listen) {
      listeners.push(await listen(services, url, app.listener, connections));
      if (url.protocol === 'http:')
        log.warn(`port ${url.port || 80} has no TLS: a listener can read PINs there`);
    }
    jobs = runJobs(services);
  } catch (error) {
    await stop();
    throw error;
  }
  let stopped: Promise<void> | undefined;
  return { urls: listeners.map(({ url }) => url), services, stop: () => (stopped ??= stop()) };
}
