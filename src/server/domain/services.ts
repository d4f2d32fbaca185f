import type { X509Certificate } from 'node:crypto';
import type { Random } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import type { Logger } from '../../common/log.js';
import type { Metrics } from '../metrics.js';
import type { Settings } from '../settings.js';
import type { Store } from '../store/store.js';
import type { MasterKeys } from './ledger/master-keys.js';
import type { Ledger } from './ledger/ledger.js';
import type { Quota, RefusalLog } from './audit/refusals.js';
import type { LockoutLog } from './release/lockouts.js';
import type { Webhook } from './release/webhook.js';
import type { Driver } from './rotation/driver.js';
import type { Pollers } from './rotation/pollers.js';

/** What routes and background jobs work with. */
export interface Services {
  settings: Settings;
  clock: Clock;
  random: Random;
  log: Logger;
  metrics: Metrics;
  store: Store;
  masterKeys: MasterKeys;
  ledger: Ledger;
  refusals: RefusalLog;
  lockouts: LockoutLog;
  /** Of new cards, by address. */
  registrations: Quota;
  webhook: Webhook | undefined;
  pollers: Pollers;
  driver: Driver;
  attestationCas: readonly X509Certificate[];
  /** Aborts when the server begins to stop. */
  stopping: AbortSignal;
}

/** What the stateful services are made from. */
export type CoreServices = Omit<Services, 'lockouts' | 'registrations' | 'pollers' | 'driver'>;
