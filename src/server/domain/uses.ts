import type { X509Certificate } from 'node:crypto';
import type { Random } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import type { Logger } from '../../common/log.js';
import type { Metrics } from '../metrics.js';
import type { ServedCertificate } from '../served-certificate.js';
import type { Settings } from '../settings.js';
import type { Store } from '../store/store.js';
import type { Quota, RefusalLog } from './audit/refusals.js';
import type { Ledger } from './ledger/ledger.js';
import type { MasterKeys } from './ledger/master-keys.js';
import type { Timekeeper } from './time/timekeeper.js';

/** What the rules are given. None of these is built on the rules in its turn. */
export interface CoreServices {
  settings: Settings;
  clock: Clock;
  random: Random;
  log: Logger;
  metrics: Metrics;
  store: Store;
  masterKeys: MasterKeys;
  ledger: Ledger;
  timekeeper: Timekeeper;
  refusals: RefusalLog;
  /** Of new cards, by address. */
  registrations: Quota;
  certificate: ServedCertificate;
  webhook: { url: URL; secret: string } | undefined;
  attestationCas: readonly X509Certificate[];
  /** Aborts when the server begins to stop. */
  stopping: AbortSignal;
}

/** A function names the services that it uses, so that its signature shows what it can reach. */
export type Uses<Name extends keyof CoreServices> = Pick<CoreServices, Name>;
